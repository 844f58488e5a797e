import { checkInteger } from '../base/arguments.js'
import { asBuffer, copySecret, wipeAll } from '../base/bytes.js'
import { type Environment, environmentOf, randomBytes } from '../scm/environment.js'
import type { Medium } from '../scm/media/medium.js'
import { type Header, toHeader, withRequirements } from './header/header.js'
import { COPY_SIZES, encodeCopy, LUKS_MAGIC } from './header/header-copy.js'
import { BINARY_BYTES, MAX_KEYSLOTS_BYTES, type Metadata } from './header/metadata.js'
import { checkNewCost, checkOpenable } from './keyslots/attempts.js'
import { makeDigest } from './keyslots/digest.js'
import { keyslotAreaBytes, makeKeyslot, placeKeyslot } from './keyslots/keyslot.js'
import { chooseCost, type KdfOptions } from './secrets/kdf.js'
import { type HeaderLimits, resolveLimits } from './secrets/limits.js'
import { checkNewSecret, type Secret } from './secrets/secret.js'
import { storedSpelling } from './secrets/spellings.js'

const COPY_BYTES = COPY_SIZES[0]

export interface NewHeaderOptions {
  secret: Secret
  kdf?: KdfOptions | undefined
  volumeKey: Uint8Array
  cipherName: string
  subsystem: string
  /** A multiple of 4096, and at least `keyslotAreaBytes(volumeKey.length)`. */
  keyslotsBytes: number
  dataOffsetBytes: number
  requirements: readonly string[]
  /** A `kdf` above these is refused, since the file would not open under them. */
  limits?: HeaderLimits | undefined
}

/** Where the keyslots area of a new header ends. */
export function metadataEndBytes(keyslotsBytes: number): number {
  return 2 * COPY_BYTES + keyslotsBytes
}

/**
 * Writes a new header with one keyslot to a medium that is long enough and zero. Bytes 0 to 8 are left alone, and
 * nothing is fenced: the caller keeps its sign of an unfinished file there, fences, and only then stores `LUKS_MAGIC`.
 */
export async function createHeader(medium: Medium, options: NewHeaderOptions): Promise<Header> {
  const { secret, keyslotsBytes, dataOffsetBytes } = options
  const limits = resolveLimits(options.limits)
  const cost = chooseCost(secret, options.kdf)
  checkNewSecret(secret)
  checkNewCost(cost, limits)
  checkInteger(keyslotsBytes, 'keyslotsBytes', keyslotAreaBytes(options.volumeKey.length), MAX_KEYSLOTS_BYTES)
  checkInteger(dataOffsetBytes, 'dataOffsetBytes', metadataEndBytes(keyslotsBytes))

  const environment = environmentOf(medium)
  const password = storedSpelling(secret)
  const volumeKey = copySecret(options.volumeKey)
  try {
    const { keyslot, material } = await makeKeyslot(password, volumeKey, cost, undefined, environment)
    const segment = { type: 'crypt', offset: String(dataOffsetBytes), size: 'dynamic', iv_tweak: '0' }
    const metadata: Metadata = {
      keyslots: { 0: placeKeyslot(keyslot, 2 * COPY_BYTES) },
      tokens: {},
      segments: { 0: { ...segment, encryption: options.cipherName, sector_size: 4096 } },
      digests: { 0: { ...(await makeDigest(volumeKey, environment)), keyslots: ['0'] } },
      config: { json_size: String(COPY_BYTES - BINARY_BYTES), keyslots_size: String(keyslotsBytes) },
    }
    checkOpenable(metadata, limits)
    const names = { uuid: randomUuid(environment), label: '', subsystem: options.subsystem }
    const plain = toHeader({ ...names, copyBytes: COPY_BYTES, sequence: 1n, metadata })
    const header = withRequirements(plain, options.requirements)
    const [primary, secondary] = [0, COPY_BYTES].map((offset) => encodeCopy(header, offset, environment))

    medium.stream(2 * COPY_BYTES, material)
    medium.stream(LUKS_MAGIC.length, primary.subarray(LUKS_MAGIC.length))
    medium.stream(COPY_BYTES, secondary)
    return header
  } finally {
    wipeAll([password, volumeKey])
  }
}

/** Version 4. */
function randomUuid(environment: Environment): string {
  const bytes = asBuffer(randomBytes(environment, 16))
  bytes[6] = (bytes[6] & 0x0f) | 0x40
  bytes[8] = (bytes[8] & 0x3f) | 0x80
  return bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')
}
