import { afterEach, describe, expect, test, vi } from 'vitest'
import { readHeader } from '../../src/luks/header/header.js'
import { addKeyslot } from '../../src/luks/keyslots/edit.js'
import { listKeyslots } from '../../src/luks/keyslots/list.js'
import { unlock } from '../../src/luks/keyslots/unlock.js'
import { loadNativeArgon2, portableArgon2 } from '../../src/luks/secrets/argon2.js'
import { checkKdf } from '../../src/luks/secrets/kdf.js'
import { checkLimits } from '../../src/luks/secrets/limits.js'
import { takeSecret, wipeSecret } from '../../src/luks/secrets/secret.js'
import { COPY, editJson, failure, fresh, NEW_KEY, opens, slotFor, useMemo, VOLUME_KEY } from './support.js'

afterEach(() => vi.restoreAllMocks())

describe('arguments', () => {
  test('a secret is copied, and only the copy is wiped', () => {
    const key = Buffer.alloc(32, 1)
    const secret = takeSecret({ key })
    wipeSecret(secret)
    expect([secret.key, key]).toEqual([new Uint8Array(32), Buffer.alloc(32, 1)])
  })

  test.each([
    [takeSecret, {}, TypeError],
    [takeSecret, { passphrase: 'a', key: NEW_KEY }, TypeError],
    [takeSecret, { passphrase: 1234 }, TypeError],
    [takeSecret, { key: 'k'.repeat(32) }, TypeError],
    [takeSecret, { key: new Uint8Array(31) }, RangeError],
    [takeSecret, { passphrase: '\ud800' }, RangeError],
    [checkKdf, null, TypeError],
    [checkKdf, { type: 'scrypt' }, TypeError],
    [checkKdf, { type: 'pbkdf2', memoryKiB: 64 }, TypeError],
    [checkKdf, { type: 'pbkdf2', iterations: 999 }, RangeError],
    [checkKdf, { memoryKiB: 31 }, RangeError],
    [checkLimits, { stripes: 1 }, TypeError],
    [checkLimits, { maxStripes: 0 }, RangeError],
  ])('bad argument %# is refused', (check, value, kind) => expect(() => check(value)).toThrow(kind))
})

describe('key derivation', () => {
  test.each([
    [{ passphrase: 'p' }, undefined, { type: 'argon2id', memoryKiB: 65536, iterations: 3, parallelism: 4 }],
    [{ key: NEW_KEY }, undefined, { type: 'pbkdf2', iterations: 1000, hash: 'sha256' }],
    [{ passphrase: 'p' }, { type: 'argon2i', memoryKiB: 64 }, { type: 'argon2i', memoryKiB: 64 }],
    [{ passphrase: 'p' }, { type: 'pbkdf2', hash: 'sha512', iterations: 1001 }, { hash: 'sha512', iterations: 1001 }],
  ])('case %# opens at the cost it names', async (secret, kdf, expected) => {
    const { medium, header } = await fresh({ secret, kdf }, 1)
    expect(listKeyslots(medium, header)[0].kdf).toMatchObject(expected)
    expect(await unlock(medium, header, secret)).toEqual({ volumeKey: VOLUME_KEY, slot: 0 })
  })

  test.each(['argon2id', 'argon2i'])('the portable %s agrees with the native one', async (type) => {
    const inputs = [VOLUME_KEY, NEW_KEY, { type, time: 2, memory: 100, cpus: 3 }, 64]
    expect([...(await portableArgon2(...inputs))]).toEqual([...(await loadNativeArgon2()(...inputs))])
  })

  test('a memory limit is NO_MEMORY, and other keyslots still open', async () => {
    const { medium, header } = await fresh({ kdf: { memoryKiB: 64 } })
    await addKeyslot(medium, header, VOLUME_KEY, slotFor('second'))
    vi.spyOn(process, 'constrainedMemory').mockReturnValue(1 << 20)
    expect([await opens(medium, 'first'), await opens(medium, 'second')]).toEqual(['NO_MEMORY', 1])
  })
})

describe('secrets as people supply them', () => {
  const utf16 = (text) => Buffer.from(text, 'utf16le')

  test.each([
    ['without its trailing newline', Buffer.from('first\n')],
    ['without its trailing newline', 'first\r\n'],
    ['without its byte-order mark', Buffer.from('\ufefffirst')],
    ['byte-order mark and without its trailing newline', Buffer.from('\ufefffirst\n')],
    ['instead of UTF-16', utf16('first')],
    ['instead of UTF-16', utf16('\ufefffirst').swap16()],
    ['UTF-16 and without its trailing newline', utf16('\ufefffirst\r\n')],
    ['Check it', Buffer.from('other\n')],
    ['Check it', ''],
  ])('case %# is refused with "%s"', async (advice, passphrase) => {
    const { medium, header } = await fresh({}, 1)
    const error = await unlock(medium, header, { passphrase }).catch((error) => error)
    expect(error).toMatchObject(failure('WRONG_KEY', advice))
    expect(error.message).not.toContain('first')
  })

  test('a newline that went into the keyslot is pointed out', async () => {
    const { medium, header } = await fresh({ secret: { passphrase: Buffer.from('first\n') } }, 1)
    await expect(unlock(medium, header, { passphrase: 'first' })).rejects.toThrow(/with a trailing newline/)
  })

  const forms = ['\u00e9t\u00e9', 'e\u0301te\u0301', '\u00e9te\u0301']
  test.each(forms)('accents open in every form (%#)', async (passphrase) => {
    const { medium } = await fresh({ secret: { passphrase } }, 1)
    for (const form of forms) expect(await opens(medium, form)).toBe(0)
  })

  test('bytes are exact, and a key is the passphrase of the same bytes', async () => {
    const accented = await fresh({ secret: { passphrase: forms[0] } }, 1)
    expect(await opens(accented.medium, Buffer.from(forms[1]))).toBe('WRONG_KEY')
    expect(await opens((await fresh({ secret: { key: NEW_KEY } }, 1)).medium, NEW_KEY)).toBe(0)
  })
})

test('a damaged area is CORRUPT, and other keyslots still open', async () => {
  const { medium, header } = await fresh()
  const added = await addKeyslot(medium, header, VOLUME_KEY, slotFor('second'))
  medium.bytes[2 * COPY + 77_777] ^= 1
  await expect(unlock(medium, added.header, { passphrase: 'first' })).rejects.toMatchObject(
    failure('CORRUPT', 'keyslot 0'),
  )
  expect(await opens(medium, 'second')).toBe(1)
  expect(listKeyslots(medium, added.header).map(({ damaged }) => damaged)).toEqual([true, false])
})

test('the memo answers only for the same secret, parameters and bytes', async () => {
  const { medium, header } = await fresh({}, 1)
  const memo = new Map()
  useMemo(medium, memo)
  for (let round = 0; round < 2; round++) {
    const { volumeKey } = await unlock(medium, header, { passphrase: 'first' })
    expect(volumeKey).toEqual(VOLUME_KEY)
    volumeKey.fill(0)
  }
  expect([...memo.values()].flat()).toHaveLength(1)
  expect(await opens(medium, 'other')).toBe('WRONG_KEY')
  medium.bytes[2 * COPY + 127_999] ^= 1
  expect(await opens(medium, 'first')).toBe('CORRUPT')
  medium.bytes[2 * COPY + 127_999] ^= 1
  editJson(medium.bytes, (json) => json.digests[0].iterations++)
  await expect(unlock(medium, readHeader(medium), { passphrase: 'first' })).rejects.toMatchObject(failure('WRONG_KEY'))
})
