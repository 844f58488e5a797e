import { types } from 'node:util'
import { checkBytes } from '../../base/arguments.js'
import { copySecret } from '../../base/bytes.js'

/** What opens a keyslot. LUKS sees only bytes, so a key and a passphrase of the same 32 bytes are the same secret. */
export type Secret = { passphrase: string | Uint8Array } | { key: Uint8Array }

export const KEY_BYTES: number = 32

/** Validates a caller's secret and copies its bytes, so that the caller may wipe them as soon as the call returns. */
export function takeSecret(options: { passphrase?: unknown; key?: unknown }): Secret {
  const { passphrase, key } = options
  if (passphrase === undefined && key === undefined) throw new TypeError('Give a passphrase or a key')
  if (passphrase !== undefined && key !== undefined) throw new TypeError('Give a passphrase or a key, not both')
  if (key !== undefined) {
    const bytes = checkBytes(key, 'key')
    if (bytes.length !== KEY_BYTES) {
      throw new RangeError(`key must be ${KEY_BYTES} random bytes; got ${bytes.length}. Give others as a passphrase`)
    }
    return { key: copySecret(bytes) }
  }
  if (types.isUint8Array(passphrase)) return { passphrase: copySecret(passphrase) }
  if (typeof passphrase !== 'string') throw new TypeError('passphrase must be a string, Uint8Array or Buffer')
  // UTF-8 turns every lone surrogate into U+FFFD, so different passphrases would open the same keyslot.
  if (!passphrase.isWellFormed()) throw new RangeError('passphrase is not valid Unicode; give binary data as bytes')
  return { passphrase }
}

/** Zeroes the bytes of a secret. A string cannot be wiped. */
export function wipeSecret(secret: Secret): void {
  const value = secretValue(secret)
  if (typeof value !== 'string') value.fill(0)
}

/** Refuses a secret that may open an existing keyslot but must not protect a new one. */
export function checkNewSecret(secret: Secret): void {
  if (secretValue(secret).length === 0) throw new RangeError('passphrase must not be empty')
}

export function secretValue(secret: Secret): string | Uint8Array {
  return 'key' in secret ? secret.key : secret.passphrase
}
