// Calls the addon directly. Arrays are exactly as long as the call needs, so AddressSanitizer sees any step past one.
import fs from 'node:fs'
import { describe, expect, onTestFinished, test } from 'vitest'
import { addon } from '../../src/base/addon.js'
import { temporaryPath } from '../support/region.js'

const bytes = (length) => Uint8Array.from({ length }, (_, index) => index)

function detached() {
  const array = bytes(8192)
  structuredClone(array.buffer, { transfer: [array.buffer] })
  return array
}

const NEVER_RIGHT = [undefined, null, true, '1', 1n, Symbol(), {}, [], () => {}, NaN, Infinity, -Infinity, 0.5, 2 ** 64]
const NUMBERS = [-1, 0, 1, 15, 511, 4095, 4097, 2 ** 31, 2 ** 32 - 1, 2 ** 32, 2 ** 48, 2 ** 48 + 1, 2 ** 53]
const arrays = () => [
  ...[0, 1, 11, 4095].map(bytes),
  bytes(64).subarray(63),
  detached(),
  new Float64Array(12),
  new Uint8Array(new SharedArrayBuffer(16)),
  new DataView(new ArrayBuffer(4096)),
  new Proxy(bytes(4096), {}),
]

function fixture() {
  const fd = fs.openSync(temporaryPath(), 'w+')
  onTestFinished(() => fs.closeSync(fd))
  const nullFd = fs.openSync('/dev/null', 'r')
  onTestFinished(() => fs.closeSync(nullFd))
  fs.ftruncateSync(fd, 8192)
  const map = () => addon.map(fd, 0, 8192, 1, 0, bytes(1))
  const gcm = () => addon.cipher.create(0, bytes(32))
  const xts = () => addon.cipher.create(1, bytes(64))
  const [unmapped, destroyed] = [map(), gcm()]
  addon.unmap(unmapped)
  addon.cipher.destroy(destroyed)
  const copy = () => [bytes(200), 1, bytes(200), 1, 199]
  const pages = () => [gcm(), 0, 0, 1, bytes(4096), 0, bytes(4160), 0]
  const sectors = () => [xts(), 0, 512, 1024, bytes(1024), 0, bytes(1024), 0]
  const calls = {
    map: () => [fd, 0, 8192, 1, 0, bytes(1)],
    unmap: () => [map()],
    expose: () => [map(), 8192],
    alias: () => [bytes(16), 8, 8],
    detach: () => [addon.alias(bytes(16), 0, 16)],
    adviseFrames: () => [bytes(16384)],
    discardMemory: () => [bytes(16384)],
    lock: () => [fd, 1],
    unlock: () => [fd],
    raiseFlag: () => [fd, 7],
    lowerFlags: () => [fd, 7, 1],
    findFlag: () => [fd, 0, 16],
    fileLength: () => [fd],
    linkCount: () => [fd],
    // The file system of the test's file could take seconds to sync.
    syncFileSystem: () => [nullFd],
    startWriteBack: () => [nullFd],
    catchBusErrors: () => [],
    prefetch: () => [bytes(200), 1, 199],
    reserve: () => [fd, 0, 4096],
    copy,
    stream: copy,
    flush: () => [bytes(200), 1, 199],
    fence: () => [],
    create: () => [0, bytes(32)],
    destroy: () => [gcm()],
    gcm: () => [gcm(), 1, bytes(12), bytes(5), bytes(33), bytes(33), bytes(16)],
    sealPages: pages,
    openPages: pages,
    xtsEncrypt: sectors,
    xtsDecrypt: sectors,
  }
  return { fd, calls, handles: () => [map(), unmapped, gcm(), xts(), destroyed], gcm, xts }
}

const functions = Object.entries({ ...addon, ...addon?.cache, ...addon?.cipher }).filter(
  ([, value]) => typeof value === 'function',
) as [string, (...values) => unknown][]

describe.skipIf(addon?.cipher === undefined)('the addon', () => {
  test.each(functions)('%s refuses or survives anything in any place', (name, call) => {
    const { calls, handles } = fixture()
    const valid = calls[name]
    expect(() => call(...valid())).not.toThrow()
    const takesFile = [
      'map',
      'lock',
      'unlock',
      'raiseFlag',
      'lowerFlags',
      'findFlag',
      'fileLength',
      'linkCount',
      'syncFileSystem',
      'startWriteBack',
      'reserve',
    ].includes(name)
    for (let place = 0; place < valid().length; place++) {
      expect(() => call(...valid().slice(0, place))).toThrow(RangeError)
      for (const value of NEVER_RIGHT) expect(() => call(...valid().with(place, value))).toThrow(RangeError)
      // A small number could be the descriptor of someone else's file, and a large reservation would fill the disk.
      const isUnsafe = (value) =>
        (takesFile && place === 0 && value >= 0 && value < 2 ** 31) || (name === 'reserve' && place > 0 && value > 8192)
      for (const value of [...NUMBERS.filter((number) => !isUnsafe(number)), ...arrays(), ...handles()]) {
        try {
          call(...valid().with(place, value))
        } catch (error) {
          expect(error.message).toMatch(/wrong argument|OpenSSL refused/)
        }
      }
    }
  })

  test('refuses a context of the other mode', () => {
    const { calls, gcm, xts } = fixture()
    for (const name of ['gcm', 'sealPages', 'openPages', 'xtsEncrypt', 'xtsDecrypt']) {
      const other = name.startsWith('xts') ? gcm() : xts()
      expect(() => addon.cipher[name](...calls[name]().with(0, other)), name).toThrow(RangeError)
    }
  })

  test('does not cut a number down to a descriptor', () => {
    expect(() => addon.lock(2 ** 32 + fixture().fd, 1)).toThrow(RangeError)
  })

  test('keeps flags apart, up to the last, and refuses those out of range', () => {
    const path = temporaryPath()
    const [own, other] = ['w+', 'r'].map((mode) => fs.openSync(path, mode))
    onTestFinished(() => [own, other].forEach((fd) => fs.closeSync(fd)))
    const flags = [0, 1, 2, 2 ** 32, 2 ** 53 - 1]
    for (const flag of flags) expect(addon.raiseFlag(other, flag)).toBe(0)
    expect(flags.map((flag) => addon.findFlag(own, flag, 1))).toEqual(flags)
    expect([addon.findFlag(own, 3, 2 ** 32 - 3), addon.findFlag(other, 0, 0)]).toEqual([-1, -1])
    addon.lowerFlags(other, 1, 1)
    expect([0, 1, 2].map((flag) => addon.findFlag(own, flag, 1))).toEqual([0, -1, 2])
    addon.lowerFlags(other, 0, 0)
    expect(addon.findFlag(own, 0, 0)).toBe(-1)
    for (const bad of [-1, 2 ** 53 + 2, 2 ** 62]) {
      expect(() => addon.raiseFlag(own, bad)).toThrow(RangeError)
      for (const call of [addon.lowerFlags, addon.findFlag]) {
        expect(() => call(own, bad, 1)).toThrow(RangeError)
        expect(() => call(own, 1, bad)).toThrow(RangeError)
      }
    }
  })

  test.skipIf(addon?.cache === undefined)('streams every alignment and short length exactly', () => {
    for (let start = 0; start < 64; start++) {
      for (const length of [0, 1, 63, 64, 65, 127, 128, 129]) {
        const target = new Uint8Array(start + length)
        addon.cache.stream(bytes(length), 0, target, start, length)
        addon.cache.fence()
        expect(Buffer.compare(target, Buffer.concat([Buffer.alloc(start), bytes(length)]))).toBe(0)
      }
    }
  })
})
