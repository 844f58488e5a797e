// One suite for every kind of medium.
import fs from 'node:fs'
import fc from 'fast-check'
import { describe, expect, onTestFinished, test } from 'vitest'
import { simulate } from '../../src/crash/index.js'
import { MAX_VIEW_BYTES } from '../../src/scm/media/device.js'
import { attachDevice, openDevice } from '../../src/scm/media/open-device.js'
import { ScratchDevice } from '../../src/scm/media/scratch-device.js'
import { expectBytes, failure, HAS_PMEM, marked, temporaryPath, thrownBy } from '../support/region.js'

const KINDS = [
  { name: 'memory', kind: 'memory', target: () => ':memory:', addressable: true },
  { name: 'file on node:fs', kind: 'file', target: temporaryPath, mapped: false, addressable: false },
  { name: 'mapped file', kind: 'file', target: temporaryPath, addressable: true },
  { name: 'pmem', kind: 'pmem', target: () => temporaryPath('pmem'), medium: 'pmem', addressable: true },
  { name: 'simulated', kind: 'custom', target: () => simulate(), addressable: false },
].filter(({ kind }) => kind !== 'pmem' || HAS_PMEM)

describe.each(KINDS)('$name', ({ kind, target: newTarget, mapped = true, medium = 'auto', addressable }) => {
  function open(size, target = newTarget(), readOnly = false) {
    const device = openDevice(target, { readOnly, create: !readOnly, medium, mapped })
    onTestFinished(() => device.close())
    if (size !== undefined) device.resize(size)
    return device
  }

  test('starts empty, and says what it is', () => {
    const device = open()
    expect([device.size, device.kind, device.addressable]).toEqual([0, kind, addressable])
  })

  test('behaves as an array of bytes', () => {
    const device = open()
    const step = fc.tuple(
      fc.constantFrom('store', 'stream', 'resize', 'fence'),
      fc.nat(20_000),
      fc.oneof(fc.nat(200), fc.nat(9000)),
    )
    const property = fc.property(fc.array(step, { maxLength: 12 }), (steps) => {
      let model = Buffer.alloc(10_000)
      device.resize(0)
      device.resize(model.length)
      for (const [index, [action, at, length]] of steps.entries()) {
        const offset = Math.min(at, model.length)
        const bytes = marked(Math.min(length, model.length - offset), index)
        if (action === 'resize') {
          device.resize(at)
          model = Buffer.concat([model], at)
        } else if (action === 'fence') {
          device.flush(offset, bytes.length)
          device.fence()
        } else {
          device[action](offset, bytes)
          model.set(bytes, offset)
        }
        expectBytes(device.load(0, device.size), model)
      }
    })
    fc.assert(property, { seed: 1, numRuns: 40 })
  })

  test('a load is a copy, and a view shows the range', () => {
    const device = open(8192)
    device.store(4000, marked(200))
    device.load(4000, 200).fill(0)
    const view = device.view(4000, 200)
    expectBytes(view.subarray(device.viewStart, device.viewStart + 200), marked(200))
  })

  test('words are little-endian and aligned', () => {
    const device = open(64)
    device.storeWord(56, 0xf102030405060708n)
    expect(device.loadWord(56)).toBe(0xf102030405060708n)
    expect([...device.load(56, 8)]).toEqual([8, 7, 6, 5, 4, 3, 2, 0xf1])
    expect(() => device.storeWord(4, 1n)).toThrow(RangeError)
    expect(() => device.loadWord(4)).toThrow(RangeError)
  })

  test('moves more than one view at a time', () => {
    const bytes = marked(MAX_VIEW_BYTES + 4097)
    const device = open(bytes.length + 3)
    device.stream(3, bytes)
    device.flush(3, bytes.length)
    expectBytes(device.load(3, bytes.length), bytes)
  })

  test.each([-1, 0.5, NaN, 57, 2 ** 32, 2 ** 53])('refuses 8 bytes at %d', (offset) => {
    const device = open(64)
    expect(() => device.load(offset, 8)).toThrow(RangeError)
    expect(() => device.store(offset, marked(8))).toThrow(RangeError)
    expect(() => device.stream(offset, marked(8))).toThrow(RangeError)
    expect(() => device.flush(offset, 8)).toThrow(RangeError)
    expectBytes(device.load(0, 64), Buffer.alloc(64))
  })

  test('a second device reaches the same bytes, and learns of growth', () => {
    const target = newTarget()
    const device = open(4096, target)
    const second = attachDevice(device.address(), false, target)
    second.store(0, marked(100))
    device.resize(8192)
    device.store(8000, marked(100))
    second.refresh()
    expectBytes(device.load(0, 100), marked(100))
    expectBytes(second.load(8000, 100), marked(100))
    second.close()
  })

  test('once poisoned, it refuses every fence', async () => {
    const device = open(64)
    device.poison(new Error('broken'))
    expect(thrownBy(() => device.fence())).toMatchObject(failure('IO', 'broken'))
    await expect(device.fenceInBackground()).rejects.toMatchObject(failure('IO', 'broken'))
  })

  test('once poisoned, it refuses every write and resize, and can still be read', () => {
    const device = open(64)
    for (const poisoned of [new ScratchDevice(device), device]) {
      poisoned.poison(new Error('broken'))
      const calls = [
        () => poisoned.store(0, marked(8)),
        () => poisoned.stream(0, marked(8)),
        () => poisoned.storeWord(0, 1n),
        () => poisoned.storeFrom(0, marked(8), 0, 8),
        () => poisoned.streamFrom(0, marked(8), 0, 8),
      ]
      if (poisoned === device)
        calls.push(
          () => device.resize(8),
          () => device.resize(128),
        )
      for (const call of calls) expect(thrownBy(call)).toMatchObject(failure('IO', 'broken'))
      expectBytes(poisoned.load(0, poisoned.size), Buffer.alloc(64))
    }
  })

  if (kind === 'memory') return

  test('keeps its bytes, for one writer or many readers', () => {
    const target = newTarget()
    const writer = open(100, target)
    writer.stream(0, marked(100))
    writer.fence()
    for (const readOnly of [false, true]) {
      expect(thrownBy(() => open(undefined, target, readOnly))).toMatchObject(failure('LOCKED'))
    }
    writer.close()
    for (let reader = 0; reader < 2; reader++) expectBytes(open(undefined, target, true).load(0, 100), marked(100))
    expect(thrownBy(() => open(undefined, target))).toMatchObject(failure('LOCKED'))
  })

  if (kind === 'custom') return

  test('once poisoned, it can still abandon a file that it created', () => {
    const path = newTarget()
    const device = open(64, path)
    device.poison(new Error('broken'))
    device.abandon()
    expect(fs.existsSync(path)).toBe(false)
  })

  test('reserves the blocks of its length', () => {
    const path = newTarget()
    open(2 ** 20, path)
    expect(fs.statSync(path).blocks * 512).toBeGreaterThanOrEqual(2 ** 20)
  })

  test('a sync in the background does not keep the lock past close', async () => {
    const path = newTarget()
    const device = open(4096, path)
    const syncing = device.fenceInBackground()
    device.close()
    expect(open(undefined, path).size).toBe(4096)
    await syncing
  })

  test('after close it never touches the file that has taken its descriptor', () => {
    const device = open(4096)
    device.close()
    const other = open(4096)
    for (const call of ['storeFrom', 'streamFrom', 'loadInto']) {
      expect(thrownBy(() => device[call](0, marked(100), 0, 100))).toMatchObject(failure('CLOSED'))
    }
    expect(thrownBy(() => device.resize(0))).toMatchObject(failure('CLOSED'))
    expectBytes(other.load(0, 4096), Buffer.alloc(4096))
  })

  test.runIf(addressable)('no view outlives its mapping', () => {
    const device = open(4096)
    const view = device.view(0, 4096)
    device.close()
    expect(view.length).toBe(0)
  })
})
