import fs from 'node:fs'
import { dirname, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { simulate } from '../../src/crash/index.js'
import { editJson } from '../luks/support.js'
import {
  contentOf,
  create,
  edit,
  expectBytes,
  failure,
  hashOf,
  holds,
  marked,
  MARKER,
  MEDIA,
  MODES,
  open,
  PAGE,
  snapshot,
  temporaryPath,
  thrownBy,
} from '../support/region.js'

const superblocks = (change) => (path) =>
  edit(path, (bytes, _layout, start) => [0, 1].forEach((copy) => change(bytes.subarray(start + copy * PAGE))))

const CASES = [
  ['a wrong key', 'WRONG_KEY', () => {}, { key: Buffer.alloc(32) }],
  ['damaged superblocks', 'CORRUPT', superblocks((bytes) => (bytes[24] ^= 1))],
  ['a changed mode', 'CORRUPT', superblocks((bytes) => (bytes[12] ^= 1))],
  ['erased superblocks', 'CORRUPT', superblocks((bytes) => bytes.fill(0, 0, PAGE))],
  ['damaged key headers', 'CORRUPT', (path) => edit(path, (bytes) => (bytes[4200] = bytes[16384 + 4200] = 1))],
  ['a file cut short', 'CORRUPT', (path) => fs.truncateSync(path, fs.statSync(path).size - PAGE)],
  ['a foreign file', 'UNKNOWN_FORMAT', (path) => fs.writeFileSync(path, marked(100_000))],
  ['a short foreign file', 'UNKNOWN_FORMAT', (path) => fs.writeFileSync(path, 'x')],
  ['a file of zeros', 'UNKNOWN_FORMAT', (path) => fs.writeFileSync(path, Buffer.alloc(100_000))],
  ['a newer format', 'UNSUPPORTED', superblocks((bytes) => (bytes[8] = 3))],
]

describe.each(MODES)('a failed open of a crashed %s file writes nothing', (mode) => {
  test.each(CASES)('%s gives %s', async (_name, code, damage, options) => {
    const original = temporaryPath(MEDIA.at(-1))
    await open(original, { mode, size: 2 * PAGE, maxSize: 2 * PAGE, lanes: 1 })
    const path = snapshot(original)
    damage(path)
    const before = fs.readFileSync(path)
    for (const readOnly of [false, true]) {
      await expect(open(path, { size: 2 * PAGE, readOnly, ...options })).rejects.toMatchObject(failure(code))
    }
    expectBytes(fs.readFileSync(path), before)
  })
})

test.each([0, 1])('copy %d of the header and of the superblock is repaired from the other', async (lost) => {
  const path = await create(marked(PAGE))
  for (const copy of [lost, 1 - lost]) {
    edit(path, (bytes, _layout, start) => {
      bytes.fill(0, copy * 16384, (copy + 1) * 16384).fill(0, start + copy * PAGE, start + (copy + 1) * PAGE)
    })
    expectBytes(await contentOf(path), marked(PAGE))
  }
})

describe('tampering with a sealed file', () => {
  test('a damaged page is named, spares its neighbours, and can be overwritten', async () => {
    const path = await create(marked(3 * PAGE))
    edit(path, (bytes, layout) => (bytes[layout.pageOffset(1) + 100] ^= 1))
    const region = await open(path)
    const calls = [
      () => region.read(0, 3 * PAGE),
      () => region.write(PAGE, marked(1)),
      () => region.withPages(0, 2 * PAGE, () => {}),
    ]
    for (const call of calls) expect(thrownBy(call)).toMatchObject({ ...failure('CORRUPT', 'Page 1'), page: 1 })
    region.write(PAGE, marked(3 * PAGE).subarray(PAGE, 2 * PAGE))
    region.seal()
    expect(region.stats().plaintextPages).toBe(0)
    expectBytes(region.read(0, 3 * PAGE), marked(3 * PAGE))
  })

  test('no bitmap, progress word, buffer or header makes it accept or emit plaintext', async () => {
    const medium = MEDIA.at(-1)
    const original = await create(marked(4 * PAGE), { medium, lanes: 2, runPages: 4 })
    const closed = fs.readFileSync(original)
    await open(original, { medium })
    const crashed = fs.readFileSync(original)
    const forged = Buffer.alloc(4160, 'FORGED')
    const word = fc.record({ flags: fc.nat(7), count: fc.nat(4), page: fc.nat(4), listed: fc.boolean() })
    const forgery = fc.record({
      word,
      bits: fc.nat(15),
      inUse: fc.boolean(),
      buffer: fc.boolean(),
      header: fc.boolean(),
    })
    const path = temporaryPath(medium)
    const property = fc.asyncProperty(forgery, async ({ word, bits, inUse, buffer, header }) => {
      fs.writeFileSync(path, inUse ? crashed : closed)
      edit(path, (bytes, layout) => {
        const page = word.listed ? 2n ** 52n - 1n : BigInt(word.page)
        bytes.writeBigUInt64LE((page << 12n) | BigInt((word.count << 3) | word.flags), layout.progressOffset(1))
        bytes[layout.bitmapOffset(0)] = bits
        bytes.set(forged, layout.pageOffset(3))
        bytes.copy(bytes, layout.bufferOffset(1), layout.pageOffset(0), layout.pageOffset(4))
        if (buffer) bytes.fill(forged, layout.bufferOffset(1), layout.pageListOffset(1))
        if (!header) return
        editJson(bytes, (json) => {
          delete json.config.requirements
          json.segments[0].encryption = 'cipher_null-ecb'
        })
      })
      const region = await open(path, { medium }).catch(
        (error) => void expect(error.code).toMatch(/CORRUPT|UNSUPPORTED/),
      )
      if (region !== undefined) {
        expect(region.mode).toBe('sealed')
        expectBytes(region.read(0, 3 * PAGE), marked(3 * PAGE))
        expect(thrownBy(() => region.read(3 * PAGE, 1))).toMatchObject(failure('CORRUPT'))
        region.write(0, marked(PAGE))
        region.persist()
      }
      expect(holds(path, MARKER)).toBe(false)
      await region?.close()
    })
    await fc.assert(property, { seed: 3, numRuns: 25 })
  })
})

describe('paths', () => {
  test('a new file is private whatever the umask', async () => {
    const path = temporaryPath()
    const umask = process.umask(0)
    await open(pathToFileURL(path), { size: 1 }).finally(() => process.umask(umask))
    expect(fs.statSync(path).mode & 0o777).toBe(0o600)
  })

  test('an empty file is created in, and made private', async () => {
    const path = temporaryPath()
    fs.writeFileSync(path, '', { mode: 0o644 })
    for (const options of [{}, { readOnly: true }, { size: 1, create: false }]) {
      await expect(open(path, options)).rejects.toMatchObject(failure('NOT_FOUND'))
    }
    expect((await open(path, { size: 5 })).size).toBe(5)
    expect(fs.statSync(path).mode & 0o777).toBe(0o600)
  })

  test('an open that cannot create leaves nothing behind', async () => {
    const path = temporaryPath()
    await expect(open(path)).rejects.toMatchObject(failure('NOT_FOUND', 'give its size'))
    for (const options of [{ readOnly: true }, { create: false }]) {
      await expect(open(path, { size: 1, ...options })).rejects.toMatchObject(failure('NOT_FOUND'))
    }
    await expect(open(join(path, 'below'), { size: 1 })).rejects.toMatchObject(failure('NOT_FOUND', 'folder'))
    await expect(open(path, { size: 1, passphrase: '' })).rejects.toThrow(RangeError)
    expect(fs.readdirSync(dirname(path))).toEqual([])
  })

  test.each([false, true])('a directory is not a region, with readOnly %s', async (readOnly) => {
    const opening = open(dirname(temporaryPath()), { size: 1, readOnly })
    await expect(opening).rejects.toMatchObject(failure('UNKNOWN_FORMAT', 'directory'))
  })

  test('a medium with other data on it is not replaced', async () => {
    const medium = simulate({ size: 100_000 })
    medium.store(99_999, marked(1))
    await expect(open(medium, { size: 1 })).rejects.toMatchObject(failure('UNKNOWN_FORMAT'))
  })

  test('another mode, or a size past maxSize, is refused without a write', async () => {
    const path = await create(marked(PAGE), { maxSize: 2 * PAGE })
    const before = hashOf(path)
    await expect(open(path, { mode: 'in-place' })).rejects.toMatchObject(failure('UNSUPPORTED', 'sealed'))
    await expect(open(path, { size: 3 * PAGE })).rejects.toThrow(RangeError)
    expect(hashOf(path)).toBe(before)
    expect(await contentOf(path, { size: 2 * PAGE })).toHaveLength(2 * PAGE)
  })
})
