import { describe, expect, test } from 'vitest'
import { createHeader } from '../../src/luks/create.js'
import { findToken, readHeader, withRequirements, withToken } from '../../src/luks/header/header.js'
import { LUKS_MAGIC } from '../../src/luks/header/header-copy.js'
import { settleHeader, writeHeader } from '../../src/luks/header/write.js'
import { checkRequirements, describeSegment, isDetached } from '../../src/luks/segment.js'
import {
  AREA,
  arrayMedium,
  COPY,
  editJson,
  failure,
  fixChecksum,
  freeAreaIsZero,
  fresh,
  jsonOf,
  opens,
  sizeFor,
  thrownBy,
  VOLUME_KEY,
} from './support.js'

const readError = (bytes) => thrownBy(() => readHeader(arrayMedium(bytes)))

describe('createHeader', () => {
  test('leaves the first 8 bytes and the fence to the caller', async () => {
    const medium = arrayMedium(Buffer.alloc(sizeFor(1)))
    medium.bytes.write('creating')
    const layout = { keyslotsBytes: AREA, dataOffsetBytes: medium.size, requirements: ['r'] }
    const names = { cipherName: 'some-cipher', subsystem: 'sub' }
    const header = await createHeader(medium, {
      secret: { key: VOLUME_KEY },
      volumeKey: VOLUME_KEY,
      ...layout,
      ...names,
    })
    expect(medium.bytes.toString('latin1', 0, 8)).toBe('creating')
    expect(medium.fences).toBe(0)
    expect(header).toMatchObject({ ...names, requirements: ['r'], metadataEndBytes: 2 * COPY + AREA })
    expect(header.uuid).toMatch(/^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/)
    medium.bytes.set(LUKS_MAGIC)
    medium.bytes.fill(0, COPY, 2 * COPY)
    expect(readHeader(medium)).toEqual(header)
  })

  test('refuses an empty passphrase and a cost that no open would pay', async () => {
    await expect(fresh({ secret: { passphrase: '' } })).rejects.toThrow(RangeError)
    await expect(fresh({ kdf: { memoryKiB: 4 << 20 } })).rejects.toThrow(/maxArgon2MemoryKiB/)
  })
})

describe('the two copies', () => {
  const damages = {
    zeroed: (bytes, offset) => bytes.fill(0, offset, offset + COPY),
    'changed in its version': (bytes, offset) => (bytes[offset + 7] = 3),
    'changed in its JSON': (bytes, offset) => (bytes[offset + 4200] ^= 1),
    'changed in its padding': (bytes, offset) => (bytes[offset + COPY - 1] ^= 1),
  }
  for (const offset of [0, COPY]) {
    test.each(Object.keys(damages))(`the one at ${offset}, %s, is repaired from the other`, async (name) => {
      const { medium, header } = await fresh({}, 1)
      damages[name](medium.bytes, offset)
      medium.writtenBytes = 0
      expect(readHeader(medium)).toEqual(header)
      expect(medium.writtenBytes).toBe(0)
      settleHeader(medium, header)
      damages.zeroed(medium.bytes, COPY - offset)
      expect(await opens(medium, 'first')).toBe(0)
    })

    test(`the one at ${offset} loses to a newer one, and is brought up to date`, async () => {
      const { medium, header } = await fresh({}, 1)
      const old = medium.load(offset, COPY)
      writeHeader(medium, withRequirements(header, ['new']))
      medium.bytes.set(old, offset)
      settleHeader(medium, readHeader(medium))
      damages.zeroed(medium.bytes, COPY - offset)
      expect(readHeader(medium).requirements).toEqual(['new'])
    })
  }

  test('settling a sound header changes nothing, with one fence and no look at the keyslots area', async () => {
    const { medium, header } = await fresh()
    const before = Buffer.from(medium.bytes)
    Object.assign(medium, { writtenBytes: 0, fences: 0 })
    expect(settleHeader(medium, header)).toBe(header)
    expect(medium).toMatchObject({ writtenBytes: 2 * COPY, fences: 1 })
    expect(medium.bytes.equals(before)).toBe(true)
  })

  test('settling wipes what the wipe list names, but never a keyslot', async () => {
    const { medium } = await fresh({}, 2)
    medium.bytes.fill(7, 2 * COPY + AREA, 2 * COPY + 2 * AREA)
    editJson(medium.bytes, (json) => (json.config.pageseal_wipe = [{ offset: `${2 * COPY}`, size: `${2 * AREA}` }]))
    expect(freeAreaIsZero(medium, settleHeader(medium, readHeader(medium)))).toBe(true)
    expect(jsonOf(medium.bytes).config).not.toHaveProperty('pageseal_wipe')
    expect(await opens(medium, 'first')).toBe(0)
  })
})

describe('what is not a usable header', () => {
  test.each([0, 3, 4096, 5 << 20])('%i other bytes are an unknown format', (length) => {
    expect(readError(Buffer.alloc(length, 'text'))).toMatchObject(failure('UNKNOWN_FORMAT'))
  })

  test('two damaged copies, or a short file, are corrupt', async () => {
    const { bytes } = (await fresh({}, 1)).medium
    for (const length of [8, 511, COPY - 1, COPY + 9, 2 * COPY + 5]) {
      expect(readError(bytes.subarray(0, length))).toMatchObject(failure('CORRUPT', 'cut short'))
    }
    bytes[5000] ^= 1
    bytes[COPY + 5000] ^= 1
    expect(readError(bytes)).toMatchObject(failure('CORRUPT', 'checksum'))
  })

  test('a later version is unsupported, even beside a sound copy of version 2', async () => {
    const { bytes } = (await fresh({}, 1)).medium
    bytes[7] = 3
    fixChecksum(bytes, 0)
    expect(readError(bytes)).toMatchObject(failure('UNSUPPORTED', 'LUKS3'))
    bytes[7] = bytes[COPY + 7] = 4
    expect(readError(bytes)).toMatchObject(failure('UNSUPPORTED', 'LUKS4'))
  })
})

describe('writeHeader', () => {
  test('sets requirements and tokens, and keeps unknown fields', async () => {
    const { medium } = await fresh({}, 1)
    editJson(medium.bytes, (json) => {
      json.extra = json.keyslots[0].extra = json.config.extra = { kept: [1, 'é'] }
      json.config.requirements = { optional: ['o'] }
      json.tokens[0] = { type: 'theirs', keyslots: ['0'] }
    })
    const original = jsonOf(medium.bytes)
    const first = readHeader(medium)
    writeHeader(medium, withToken(withToken(withRequirements(first, ['a']), 'ours', { n: '1' }), 'ours', { n: '2' }))
    const second = readHeader(medium)
    expect([first.requirements, findToken(first, 'ours')]).toEqual([[], undefined])
    expect([second.requirements, findToken(second, 'ours'), second.sequence]).toEqual([['a'], { n: '2' }, 2n])
    writeHeader(medium, withToken(withRequirements(second, []), 'ours', undefined))
    expect(jsonOf(medium.bytes)).toEqual(original)
  })

  test('writes nothing for an outdated or oversized header', async () => {
    const { medium, header } = await fresh({}, 1)
    const latest = writeHeader(medium, header)
    const huge = withToken(latest, 'ours', { text: 'x'.repeat(COPY) })
    medium.writtenBytes = 0
    expect(thrownBy(() => writeHeader(medium, header))).toMatchObject(failure('LOCKED'))
    expect(thrownBy(() => writeHeader(medium, huge))).toMatchObject(failure('NO_SPACE'))
    expect(medium.writtenBytes).toBe(0)
  })
})

describe('segments', () => {
  async function withSegment(fields, others = {}) {
    const { medium } = await fresh({}, 1)
    editJson(medium.bytes, (json) => (json.segments = { 0: { ...json.segments[0], ...fields }, ...others }))
    return readHeader(medium)
  }

  test('a dynamic one ends at the last whole sector, and a fixed one must be all there', async () => {
    const detached = await withSegment({ offset: '0', sector_size: 512, iv_tweak: '9' })
    expect(describeSegment(detached, 1500)).toEqual({ offsetBytes: 0, sizeBytes: 1024, sectorBytes: 512, ivTweak: 9 })
    const fixed = await withSegment({ size: '8192' })
    expect([isDetached(detached), isDetached(fixed)]).toEqual([true, false])
    expect(describeSegment(fixed, 1 << 20).sizeBytes).toBe(8192)
    expect(thrownBy(() => describeSegment(fixed, sizeFor(1)))).toMatchObject(failure('CORRUPT', 'cut short'))
  })

  test.each([
    ['"serpent\\u001b[2J"', { encryption: 'serpent\x1b[2J' }, {}],
    ['hmac(sha256)', { integrity: { type: 'hmac(sha256)' } }, {}],
    ['"linear"', { type: 'linear' }, {}],
    ['8192-byte', { sector_size: 8192 }, {}],
    ['2 segments', {}, { 1: { type: 'linear', offset: '0', size: 'dynamic' } }],
  ])('%s is refused by name', async (name, fields, others) => {
    const header = await withSegment(fields, others)
    expect(thrownBy(() => describeSegment(header, 1 << 20))).toMatchObject(failure('UNSUPPORTED', name))
  })

  test('an unknown requirement is refused by name', async () => {
    const { header } = await fresh({ requirements: ['known', 'other'] }, 1)
    expect(() => checkRequirements(header, ['other', 'known'])).not.toThrow()
    expect(thrownBy(() => checkRequirements(header, ['known']))).toMatchObject(failure('UNSUPPORTED', '"other"'))
  })
})
