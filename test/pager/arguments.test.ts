import fs from 'node:fs'
import { describe, expect, test } from 'vitest'
import { attachRegion, openRegion, restoreHeader } from '../../src/index.js'
import {
  create,
  expectBytes,
  failure,
  hashOf,
  KEY,
  marked,
  MODES,
  open,
  PAGE,
  temporaryPath,
  thrownBy,
} from '../support/region.js'

const ODD = [-1, 0.5, NaN, -Infinity, 1n, Symbol('odd'), [1], new Float64Array(4), Object.create(null)]
const NOT_COUNTS = [...ODD, null, undefined, '1', true, Infinity, 2 ** 53, { valueOf: () => 1 }]
const NOT_BYTES = [...NOT_COUNTS, new ArrayBuffer(1), new DataView(new ArrayBuffer(1)), { length: 1 }]

async function expectRefused(values, call) {
  for (const [index, value] of values.entries()) {
    const error = await (async () => call(value))().catch((error) => error)
    expect(error?.name, `value ${index} in ${call}`).toMatch(/^(Type|Range)Error$/)
  }
}

test('openRegion refuses wrong arguments before it touches the disk', async () => {
  const path = temporaryPath()
  await expectRefused([...ODD, null, undefined, '', 'a\0b', new URL('data:,')], (target) =>
    openRegion(target, { key: KEY, size: 1 }),
  )
  await expectRefused(NOT_COUNTS, (options) => openRegion(path, options))
  const names =
    'key size mode maxSize lanes runPages header create readOnly idleMs maxPlaintextBytes medium engine sise'
  for (const name of names.split(' ')) await expectRefused(ODD, (value) => open(path, { size: 1, [name]: value }))
  for (const name of ['kdf', 'limits'])
    await expectRefused([1, 'x', [], { typo: 1 }], (value) => open(path, { size: 1, [name]: value }))
  await expectRefused(ODD, (passphrase) => open(path, { size: 1, passphrase }))
  const wrong = [
    { key: marked(31) },
    { passphrase: 'both', key: KEY },
    { size: 2 ** 40 + 1 },
    { size: 9, maxSize: 8 },
    { lanes: 33 },
    { runPages: 513 },
    { maxPlaintextBytes: 4095 },
    { header: path },
  ]
  await expectRefused(wrong, (options) => open(path, { size: 1, ...options }))
  await expectRefused([{}], (options) => open(':memory:', options))
  expect(fs.existsSync(path)).toBe(false)
})

describe.each(MODES)('%s', (mode) => {
  test('wrong arguments change nothing', async () => {
    const path = await create(marked(PAGE + 1), { mode })
    const region = await open(path)
    const before = hashOf(path)
    const { keys } = region
    const counts = [...NOT_COUNTS, PAGE + 2, 2 ** 32]
    await expectRefused(counts, (offset) => region.read(offset, 0))
    await expectRefused(counts, (length) => region.read(0, length))
    await expectRefused(counts, (offset) => region.readInto(offset, marked(1)))
    await expectRefused(counts, (offset) => region.write(offset, marked(1)))
    await expectRefused(counts, (offset) => region.withPages(offset, 1, () => {}))
    await expectRefused(counts, (length) => region.withPages(0, length, () => {}))
    await expectRefused([...NOT_BYTES, marked(PAGE + 2)], (bytes) => region.write(0, bytes))
    await expectRefused([...NOT_BYTES, marked(PAGE + 2)], (bytes) => region.readInto(0, bytes))
    await expectRefused([...NOT_COUNTS, async () => {}], (callback) => region.withPages(0, 1, callback))
    await expectRefused([null, 1, { readonly: true }, { readOnly: 1 }], (options) =>
      region.withPages(0, 1, () => {}, options),
    )
    await expectRefused([...NOT_COUNTS, PAGE, 2 ** 41], (size) => region.grow(size))
    for (const call of ['add', 'change']) {
      await expectRefused([...NOT_COUNTS, { passphrase: '' }, { key: KEY, priority: 1 }], (options) =>
        keys[call](options),
      )
    }
    await expectRefused(NOT_COUNTS, (slot) => keys.remove(slot))
    await expectRefused(NOT_COUNTS, (slot) => keys.setPriority(slot, 'prefer'))
    await expectRefused(NOT_COUNTS, (priority) => keys.setPriority(0, priority))
    for (const name of ['secrets', 'dropOthers', 'onProgress', 'typo'])
      await expectRefused(ODD, (value) => keys.rotate({ [name]: value }))
    await expectRefused(NOT_BYTES, (shared) => attachRegion(shared))
    await expectRefused([null, { typo: 1 }], (options) => attachRegion(region.share(), options))
    await expectRefused(NOT_BYTES, (backup) => restoreHeader(path, backup, { key: KEY }))
    await expectRefused(NOT_COUNTS, (options) => restoreHeader(path, keys.backupHeader(), options))
    expect(hashOf(path)).toBe(before)
    expectBytes(region.read(0, PAGE + 1), marked(PAGE + 1))
  })

  test('an array that lies about its length, or has none, cannot reach beyond itself', async () => {
    const region = await open(':memory:', { mode, size: 4 * PAGE })
    region.write(0, marked(4 * PAGE))
    region.seal()
    const liar = Object.defineProperty(new Uint8Array(8), 'length', { value: 2 * PAGE })
    await expectRefused([liar, Object.create(Uint8Array.prototype), new Proxy(marked(100), {})], (bytes) =>
      region.write(0, bytes),
    )
    await expectRefused([liar], (bytes) => region.readInto(0, bytes))
    const detached = new Uint8Array(100)
    structuredClone(detached.buffer, { transfer: [detached.buffer] })
    region.write(0, detached)
    region.seal()
    expect(region.stats().plaintextPages).toBe(0)
    expectBytes(region.read(0, 4 * PAGE), marked(4 * PAGE))
  })

  test('a callback that throws, or returns a promise, loses its views and its pins', async () => {
    const region = await open(':memory:', { mode, size: PAGE })
    const kept = []
    expect(() => region.withPages(0, 9, (views) => Promise.resolve(kept.push(...views)))).toThrow(TypeError)
    expect(() => region.withPages(0, 9, (views) => BigInt(kept.push(...views) / 3))).toThrow(RangeError)
    region.seal()
    expect([...kept.map((view) => view.length), region.stats().plaintextPages]).toEqual([0, 0, 0])
  })

  test('every use after close is CLOSED, from the moment close is called', async () => {
    const region = await open(temporaryPath(), { mode, size: PAGE })
    const { keys } = region
    const closing = region.withPages(0, 1, () => [region.close()])
    for (const moment of ['closing', 'closed']) {
      const calls = [
        ['read', 0, 1],
        ['readInto', 0, marked(1)],
        ['write', 0, marked(1)],
        ['withPages', 0, 1, () => {}],
        ['persist'],
        ['seal'],
        ['grow', PAGE],
        ['share'],
        ['stats'],
      ]
      for (const [call, ...rest] of calls)
        expect(
          thrownBy(() => region[call](...rest)),
          moment,
        ).toMatchObject(failure('CLOSED'))
      for (const call of ['list', 'backupHeader']) expect(thrownBy(() => keys[call]())).toMatchObject(failure('CLOSED'))
      for (const change of [keys.add({ key: KEY }), keys.remove(0), keys.rotate()].map((call) =>
        call.catch((error) => error),
      )) {
        expect(await change).toMatchObject(failure('CLOSED'))
      }
      await Promise.all([...closing, region.close()])
    }
  })

  test('a read-only handle refuses every change', async () => {
    const path = await create(marked(PAGE), { mode })
    const before = hashOf(path)
    const region = await open(path, { readOnly: true })
    const { keys } = region
    const changes = [
      () => region.write(0, marked(1)),
      () => region.grow(2 * PAGE),
      () => region.withPages(0, 1, () => {}, { readOnly: false }),
      () => keys.add({ key: marked(32) }),
      () => keys.change({ key: marked(32) }),
      () => keys.remove(0),
      () => keys.setPriority(0, 'prefer'),
      () => keys.rotate(),
    ]
    for (const change of changes) await expect((async () => change())()).rejects.toMatchObject(failure('READ_ONLY'))
    region.withPages(0, 1, ([view]) => view.fill(0))
    region.persist()
    await region.close()
    expect(hashOf(path)).toBe(before)
  })
})
