// The digest by which a volume key is recognised, and the keyslots that hold that key.
import { timingSafeEqual } from 'node:crypto'
import { quote } from '../../base/arguments.js'
import { fromBase64, toBase64 } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import { type Environment, randomBytes } from '../../scm/environment.js'
import { hashBytes } from '../hashes.js'
import { type Digest, isKeyslot, type Keyslot, type Metadata } from '../header/metadata.js'
import { deriveKey, MAX_ITERATIONS, RANDOM_KEY_COST } from '../secrets/kdf.js'
import { costExcess, type Limits } from '../secrets/limits.js'

export interface NumberedKeyslot {
  readonly number: number
  readonly keyslot: Keyslot
}

/** The digest of the key of segment 0. */
export function volumeDigest(metadata: Metadata): Digest {
  const digest = Object.values(metadata.digests).find(({ segments }) => segments.includes('0'))
  if (digest !== undefined) return digest
  const { type } = metadata.segments[0]
  throw type === 'crypt'
    ? new PagesealError('CORRUPT', 'The key header has no digest of the volume key; restore a header backup')
    : new PagesealError('UNSUPPORTED', `Segments of type ${quote(type)} are not supported; use cryptsetup`)
}

/** The keyslots that hold the volume key, in order. cryptsetup's unbound keyslots hold other keys. */
export function volumeKeyslots(metadata: Metadata): NumberedKeyslot[] {
  const { keyslots } = volumeDigest(metadata)
  return Object.entries(metadata.keyslots).flatMap(([id, keyslot]) => {
    return keyslots.includes(id) && isKeyslot(keyslot) ? [{ number: Number(id), keyslot }] : []
  })
}

export async function makeDigest(volumeKey: Uint8Array, environment: Environment): Promise<Digest> {
  const kdf = { ...RANDOM_KEY_COST, salt: toBase64(randomBytes(environment, 32)) }
  return { ...kdf, keyslots: [], segments: ['0'], digest: toBase64(await deriveKey(volumeKey, kdf, 32)) }
}

/** Refuses a digest that cannot be computed here or costs too much. */
export function checkDigest(digest: Digest, limits: Limits): void {
  if (digest.type !== 'pbkdf2' || hashBytes(digest.hash) === undefined) {
    const name = quote(digest.type === 'pbkdf2' ? digest.hash : digest.type)
    throw new PagesealError('UNSUPPORTED', `The key digest uses ${name}, which is not supported; use cryptsetup`)
  }
  const bounded = { ...limits, maxPbkdf2Iterations: Math.min(limits.maxPbkdf2Iterations, MAX_ITERATIONS) }
  const over = costExcess(digest, bounded)
  if (over !== undefined) throw overLimit('The key digest', over)
}

export function overLimit(subject: string, excess: string): PagesealError {
  return new PagesealError('UNSUPPORTED', `${subject} needs ${excess}. Raise the limit if you trust the file`)
}

export async function matchesDigest(key: Uint8Array, digest: Digest): Promise<boolean> {
  const expected = fromBase64(digest.digest)
  return timingSafeEqual(await deriveKey(key, digest, expected.length), expected)
}

/** Refuses a key that fails the digest. A keyslot made for it would open nothing, and might be the only one left. */
export async function checkVolumeKey(metadata: Metadata, key: Uint8Array, limits: Limits): Promise<void> {
  const digest = volumeDigest(metadata)
  checkDigest(digest, limits)
  if (await matchesDigest(key, digest)) return
  throw new PagesealError('WRONG_KEY', 'The volume key is not the one in the key header; open the file again')
}
