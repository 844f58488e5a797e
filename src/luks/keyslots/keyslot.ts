// One keyslot: the volume key, split into stripes and encrypted under a key that is derived from a secret.
import { createCipheriv, createDecipheriv, hash } from 'node:crypto'
import { quote } from '../../base/arguments.js'
import { roundUp, toBase64 } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import { type Environment, environmentOf, randomBytes } from '../../scm/environment.js'
import type { Medium } from '../../scm/media/medium.js'
import { hashBytes } from '../hashes.js'
import type { Source } from '../header/header-copy.js'
import {
  type AnyKeyslot,
  AREA_ALIGNMENT_BYTES,
  type Digest,
  type Keyslot,
  XTS_CIPHER_NAME,
} from '../header/metadata.js'
import { deriveKey, type KdfCost, MAX_ITERATIONS, MAX_LANES } from '../secrets/kdf.js'
import { matchesDigest } from './digest.js'
import { mergeKey, splitKey } from './stripes.js'

export const AREA_KEY_BYTES: number = 64

/** cryptsetup reads no other number of stripes. */
const SPLITTER = { type: 'luks1', stripes: 4000, hash: 'sha256' } as const
const SECTOR_BYTES = 512

/** A keyslot and the bytes that belong at the start of its area. */
export interface FilledKeyslot {
  readonly keyslot: Keyslot
  readonly material: Uint8Array
}

/** The size of the area of a new keyslot: 131,072 bytes for a 32-byte volume key and 258,048 for a 64-byte one. */
export function keyslotAreaBytes(volumeKeyBytes: number): number {
  return roundUp(volumeKeyBytes * SPLITTER.stripes, AREA_ALIGNMENT_BYTES)
}

/** The material does not depend on where it lies; `placeKeyslot` gives it an offset. */
export async function makeKeyslot(
  password: Uint8Array,
  volumeKey: Uint8Array,
  cost: KdfCost,
  priority: number | undefined,
  environment: Environment,
): Promise<FilledKeyslot> {
  const kdf = { ...cost, salt: toBase64(randomBytes(environment, 32)) }
  const areaKey = await deriveKey(password, kdf, AREA_KEY_BYTES)
  const stripes = new Uint8Array(roundUp(volumeKey.length * SPLITTER.stripes, SECTOR_BYTES))
  try {
    splitKey(volumeKey, SPLITTER, stripes, environment)
    const material = transform('encrypt', areaKey, stripes)
    const size = String(keyslotAreaBytes(volumeKey.length))
    const keyslot: Keyslot = {
      type: 'luks2',
      key_size: volumeKey.length,
      af: SPLITTER,
      area: { type: 'raw', offset: '0', size, encryption: XTS_CIPHER_NAME, key_size: AREA_KEY_BYTES },
      kdf,
      ...(priority === undefined || priority === 1 ? {} : { priority }),
      pageseal: { salt: kdf.salt, sha256: hash('sha256', material, 'base64') },
    }
    return { keyslot, material }
  } finally {
    areaKey.fill(0)
    stripes.fill(0)
  }
}

export function placeKeyslot<T extends AnyKeyslot>(keyslot: T, offset: number): T {
  return { ...keyslot, area: { ...keyslot.area, offset: String(offset) } }
}

/** Names what a keyslot uses that is not supported, if anything. Only a keyslot with no such part may be opened. */
export function unsupportedPart({ area, af, kdf }: Keyslot): string | undefined {
  if (area.type !== 'raw') return `the area type ${quote(area.type)}`
  if (area.encryption !== XTS_CIPHER_NAME) return `the cipher ${quote(area.encryption)}`
  if (area.key_size !== 32 && area.key_size !== 64) return `${XTS_CIPHER_NAME} with a ${area.key_size * 8}-bit key`
  if (af.type !== 'luks1') return `the splitter ${quote(af.type)}`
  if (hashBytes(af.hash) === undefined) return `the hash ${quote(af.hash)}`
  if (kdf.type === 'pbkdf2') {
    if (hashBytes(kdf.hash) === undefined) return `the hash ${quote(kdf.hash)}`
    return kdf.iterations > MAX_ITERATIONS ? `PBKDF2 with ${kdf.iterations} iterations` : undefined
  }
  if (kdf.type !== 'argon2id' && kdf.type !== 'argon2i') return `the key derivation ${quote(kdf.type)}`
  return kdf.cpus > MAX_LANES ? `Argon2 with ${kdf.cpus} lanes` : undefined
}

function materialBytes(keyslot: Keyslot): number {
  return roundUp(keyslot.key_size * keyslot.af.stripes, SECTOR_BYTES)
}

function loadMaterial(source: Source, keyslot: Keyslot): Uint8Array {
  return source.load(Number(keyslot.area.offset), materialBytes(keyslot))
}

/** Returns the volume key, or undefined if the password is wrong or the material damaged. */
export function openKeyslot(
  source: Source,
  keyslot: Keyslot,
  password: Uint8Array,
  digest: Digest,
): Promise<Uint8Array | undefined> {
  const inputs = [keyslot, password, digest.hash, digest.iterations, digest.salt, digest.digest]
  const range = { offset: Number(keyslot.area.offset), length: materialBytes(keyslot) }
  return environmentOf(source as Medium).computeKey({ name: 'keyslot', inputs, range }, () =>
    decryptVolumeKey({ keyslot, material: loadMaterial(source, keyslot) }, password, digest),
  )
}

async function decryptVolumeKey(
  { keyslot, material }: FilledKeyslot,
  password: Uint8Array,
  digest: Digest,
): Promise<Uint8Array | undefined> {
  const areaKey = await deriveKey(password, keyslot.kdf, keyslot.area.key_size)
  let stripes: Uint8Array
  try {
    stripes = transform('decrypt', areaKey, material)
  } finally {
    areaKey.fill(0)
  }
  const key = mergeKey(stripes, keyslot.key_size, keyslot.af)
  stripes.fill(0)
  if (await matchesDigest(key, digest)) return key
  key.fill(0)
  return undefined
}

/**
 * Whether the area differs from what Pageseal wrote there; false for a keyslot of cryptsetup's. When cryptsetup
 * rewrites one of ours it may keep the checksum field, but it always draws a new salt.
 */
export function isDamaged(source: Source, keyslot: Keyslot): boolean {
  if (unsupportedPart(keyslot) !== undefined || keyslot.pageseal?.salt !== keyslot.kdf.salt) return false
  return keyslot.pageseal.sha256 !== hash('sha256', loadMaterial(source, keyslot), 'base64')
}

/** The tweak of a sector is its number within the area. */
function transform(direction: 'encrypt' | 'decrypt', key: Uint8Array, input: Uint8Array): Uint8Array {
  const algorithm = `aes-${key.length * 4}-xts`
  const create = direction === 'encrypt' ? createCipheriv : createDecipheriv
  const output = new Uint8Array(input.length)
  const tweak = Buffer.alloc(16)
  try {
    for (let offset = 0; offset < input.length; offset += SECTOR_BYTES) {
      tweak.writeUInt32LE(offset / SECTOR_BYTES)
      const cipher = create(algorithm, key, tweak)
      const sector = cipher.update(input.subarray(offset, offset + SECTOR_BYTES))
      // This erases the key schedule, which would otherwise wait for the collector.
      cipher.final()
      output.set(sector, offset)
      sector.fill(0)
    }
  } catch (cause) {
    output.fill(0)
    const message = `Keyslots need ${algorithm}, which failed in this runtime's node:crypto; use Node.js`
    throw new PagesealError('UNSUPPORTED', message, { cause })
  }
  return output
}
