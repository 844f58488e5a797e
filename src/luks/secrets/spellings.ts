// The byte strings that a secret may stand for; elsewhere in this layer each is called a password.
// Every array returned is a fresh copy for the caller to wipe.
import { copySecret } from '../../base/bytes.js'
import { type Secret, secretValue } from './secret.js'

/** Bytes that the person may have meant. They never open a file; they only explain a refusal. */
export interface NearMiss {
  readonly bytes: Uint8Array
  /** Completes the sentence "it would open one ...". */
  readonly advice: string
}

const utf8 = (text: string): Uint8Array => new TextEncoder().encode(text)

/**
 * The bytes for a new keyslot. Text in Unicode form NFC or NFD is used as typed, as cryptsetup would use it. Text that
 * mixes the two is hard to type again, so it is converted to NFC.
 */
export function storedSpelling(secret: Secret): Uint8Array {
  const value = secretValue(secret)
  if (typeof value !== 'string') return copySecret(value)
  return utf8(value === value.normalize('NFD') ? value : value.normalize('NFC'))
}

/** Bytes mean exactly themselves. Text also means its composed and decomposed forms. */
export function acceptedSpellings(secret: Secret): Uint8Array[] {
  const value = secretValue(secret)
  if (typeof value !== 'string') return [copySecret(value)]
  return [...new Set([value, value.normalize('NFC'), value.normalize('NFD')])].map(utf8)
}

/** Undoes, one after another, the changes that editors and shells make to a passphrase in a file. */
export function nearMisses(secret: Secret): NearMiss[] {
  if ('key' in secret) return []
  const typed = typeof secret.passphrase === 'string'
  const given = storedSpelling(secret)
  const misses: NearMiss[] = []
  const repairs: string[] = []
  let bytes = given
  const repair = (repaired: Uint8Array, how: string): void => {
    repairs.push(how)
    bytes = repaired
    misses.push({ bytes, advice: repairs.join(' and ') })
  }

  const wide = typed ? undefined : decodeUtf16(bytes)
  if (wide !== undefined) repair(utf8(wide), 'saved as UTF-8 instead of UTF-16')
  if (bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf) repair(bytes.slice(3), 'without its byte-order mark')
  if (bytes.at(-1) === 0x0a) {
    repair(bytes.slice(0, bytes.at(-2) === 0x0d ? -2 : -1), 'without its trailing newline')
  } else {
    const longer = new Uint8Array(bytes.length + 1).fill(0x0a)
    longer.set(bytes)
    repair(longer, 'with a trailing newline, which the key file had when the keyslot was made')
  }
  given.fill(0)
  return misses
}

/** Recognises UTF-16 by its byte-order mark, or else by the zero half of every Latin letter. */
function decodeUtf16(bytes: Uint8Array): string | undefined {
  if (bytes.length < 2 || bytes.length % 2 !== 0) return undefined
  const zeroAt = (parity: number): boolean => bytes.every((byte, index) => (byte === 0) === (index % 2 === parity))
  const little = (bytes[0] === 0xff && bytes[1] === 0xfe) || zeroAt(1)
  const big = (bytes[0] === 0xfe && bytes[1] === 0xff) || zeroAt(0)
  if (!little && !big) return undefined
  const units = Buffer.alloc(bytes.length, bytes)
  const text = (little ? units : units.swap16()).toString('utf16le')
  units.fill(0)
  return text.replace(/^\uFEFF/, '')
}
