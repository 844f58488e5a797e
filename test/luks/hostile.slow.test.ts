import fc from 'fast-check'
import { beforeAll, expect, test } from 'vitest'
import { backupHeader } from '../../src/luks/backup.js'
import { readHeader, withToken } from '../../src/luks/header/header.js'
import { settleHeader, writeHeader } from '../../src/luks/header/write.js'
import { listKeyslots } from '../../src/luks/keyslots/list.js'
import { unlock } from '../../src/luks/keyslots/unlock.js'
import { checkRequirements, describeSegment } from '../../src/luks/segment.js'
import {
  arrayMedium,
  COPY,
  editJson,
  failure,
  fixChecksum,
  fresh,
  jsonOf,
  opens,
  setJson,
  useMemo,
  VOLUME_KEY,
} from './support.js'

let original
beforeAll(async () => {
  const { medium } = await fresh({ requirements: ['known'] }, 2)
  editJson(medium.bytes, (json) => {
    json.tokens[0] = { type: 'theirs', keyslots: ['0'] }
    json.keyslots[0].priority = 1
    json.config.pageseal_wipe = [{ offset: '163840', size: '4096' }]
  })
  original = medium.bytes
})

function edited(edit) {
  const medium = arrayMedium(Buffer.from(original))
  editJson(medium.bytes, (json) => edit(json, json.keyslots[0]))
  return medium
}

const argon2 = (cost) => (_, slot) => Object.assign(slot.kdf, { type: 'argon2id', time: 1, memory: 64, cpus: 1 }, cost)

test.each([
  ['UNSUPPORTED', 'maxArgon2MemoryKiB', argon2({ memory: 2 ** 32 - 1 })],
  ['UNSUPPORTED', 'maxArgon2Iterations', argon2({ time: 2 ** 31 })],
  ['UNSUPPORTED', 'maxTotalWork', argon2({ memory: 1 << 20, time: 1000 })],
  ['UNSUPPORTED', '256 lanes', argon2({ memory: 4096, cpus: 256 })],
  ['UNSUPPORTED', 'maxPbkdf2Iterations', (_, slot) => (slot.kdf.iterations = 2e9)],
  ['UNSUPPORTED', 'maxPbkdf2Iterations', (json) => (json.digests[0].iterations = 4e9)],
  ['UNSUPPORTED', 'maxStripes', (_, slot) => ((slot.key_size = 1), (slot.af.stripes = 100_000))],
  ['UNSUPPORTED', '"scrypt"', (_, slot) => (slot.kdf.type = 'scrypt')],
  ['UNSUPPORTED', '"\\u001b[2J"', (_, slot) => (slot.af.hash = '\x1b[2J')],
  ['CORRUPT', 'stripes', (_, slot) => (slot.af.stripes = 2 ** 31)],
  ['CORRUPT', 'keyslot area', (_, slot) => (slot.area.offset = '0')],
  ['CORRUPT', 'keyslot area', (_, slot) => (slot.area.size = '18446744073709551615')],
  ['CORRUPT', 'keyslot area', (json, slot) => (json.keyslots[1] = slot)],
  ['CORRUPT', 'keyslots size', (json) => (json.config.keyslots_size = `${2 ** 40}`)],
  ['CORRUPT', 'digest', (json) => (json.digests[0].digest = 'AA==')],
  ['CORRUPT', 'segment offset', (json) => (json.segments[0].offset = '4096')],
  ['CORRUPT', 'wipe list', (json) => (json.config.pageseal_wipe[0].size = '135168')],
  ['CORRUPT', 'nesting', (json) => (json.extra = JSON.parse('['.repeat(40) + ']'.repeat(40)))],
])('%s names %s', async (code, name, edit) => {
  const medium = edited(edit)
  const open = async () => unlock(medium, readHeader(medium), { passphrase: 'first' })
  await expect(open()).rejects.toMatchObject(failure(code, name))
})

test('the caller sets the limits', async () => {
  const medium = edited((_, slot) => ((slot.key_size = 1), (slot.af.stripes = 16_001), delete slot.pageseal))
  expect(await opens(medium, 'first')).toBe('UNSUPPORTED')
  expect(await opens(medium, 'first', { maxStripes: 16_001 })).toBe('WRONG_KEY')
  expect(await opens(arrayMedium(original), 'first', { maxPbkdf2Iterations: 999 })).toBe('UNSUPPORTED')
})

const memo = new Map()

/** Whatever the header says: only clean errors, only the right key, and no write to the data. */
async function exercise(medium) {
  useMemo(medium, memo)
  const attempt = async (action) => {
    try {
      return await action()
    } catch (error) {
      if (error.name !== 'PagesealError') throw error
      expect(error.message).not.toMatch(/\p{Cc}/u)
      return undefined
    }
  }
  const header = await attempt(() => readHeader(medium))
  if (header === undefined) return
  medium.bytes.fill(9, medium.size - 4096)
  const unlocked = await attempt(() => unlock(medium, header, { passphrase: 'first' }, { maxTotalWork: 10_000 }))
  if (unlocked) expect(unlocked.volumeKey).toEqual(VOLUME_KEY)
  await attempt(() => checkRequirements(header, ['known']))
  await attempt(() => describeSegment(header, medium.size))
  await attempt(() => listKeyslots(medium, header))
  await attempt(() => backupHeader(medium, header))
  const written = await attempt(() => writeHeader(medium, withToken(settleHeader(medium, header), 'ours', {})))
  if (written) expect(readHeader(medium).sequence).toBe(written.sequence)
  expect(medium.bytes.subarray(-4096).equals(Buffer.alloc(4096, 9))).toBe(true)
}

const fuzz = (numRuns, input, build) =>
  fc.assert(
    fc.asyncProperty(input, (value) => exercise(build(value))),
    { seed: 2, numRuns },
  )

test('any value in any field', async () => {
  const paths = (value) =>
    Object.entries(value).flatMap(([key, child]) => [
      [key],
      ...(typeof child === 'object' ? paths(child) : []).map((rest) => [key, ...rest]),
    ])
  const numbers = fc.constantFrom(-1, 0, 1, 0.5, 31, 32, 64, 512, 4096, 32768, 2 ** 31, 2 ** 32, 2 ** 53, 1e308)
  const words = fc.constantFrom(undefined, null, '', '__proto__', 'constructor', 'argon2i', 'sha1', 'dynamic', '\x1b\n')
  const value = fc.oneof(numbers, numbers.map(String), words, fc.jsonValue({ maxDepth: 2 }))
  await fuzz(1500, fc.tuple(fc.constantFrom(...paths(jsonOf(original))), value), ([path, replacement]) => {
    return edited((json) => (path.slice(0, -1).reduce((parent, key) => parent[key], json)[path.at(-1)] = replacement))
  })
})

test('any splice of the JSON text', async () => {
  const text = JSON.stringify(jsonOf(original))
  await fuzz(500, fc.tuple(fc.nat(text.length), fc.nat(20), fc.string({ maxLength: 4 })), ([at, cut, insert]) => {
    const bytes = Buffer.from(original)
    setJson(bytes, text.slice(0, at) + insert + text.slice(at + cut))
    return arrayMedium(bytes)
  })
})

test('any bytes in the binary header, with a right checksum', async () => {
  await fuzz(500, fc.tuple(fc.nat(270), fc.uint8Array({ minLength: 1, maxLength: 48 })), ([at, patch]) => {
    const bytes = Buffer.from(original)
    for (const offset of [0, COPY]) {
      bytes.set(patch, offset + at)
      fixChecksum(bytes, offset)
    }
    return arrayMedium(bytes)
  })
})
