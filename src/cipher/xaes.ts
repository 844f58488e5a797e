// XAES-256-GCM (c2sp.org/XAES-256-GCM): the first half of a 24-byte nonce selects a subkey for AES-256-GCM.
import { cmac } from '@noble/ciphers/aes.js'
import { secretBytes } from '../base/bytes.js'
import type { Engine, Gcm } from './engine.js'
import { PREFIX_BYTES, TAG_BYTES } from './page-cipher.js'

export const XAES_NONCE_BYTES = 24

/** AES-256-GCM under the subkey for the prefix at `start`. */
export function subkeyCipher(engine: Engine, key: Uint8Array, prefix: Uint8Array, start: number): Gcm {
  const subkey = secretBytes(32)
  const block = Uint8Array.of(0, 0, 0x58, 0, ...prefix.subarray(start, start + PREFIX_BYTES))
  for (const half of [0, 1]) {
    block[1] = half + 1
    const derived = cmac(block, key)
    subkey.set(derived, half * 16)
    derived.fill(0)
  }
  try {
    return engine.gcm(subkey)
  } finally {
    subkey.fill(0)
  }
}

function once<T>(engine: Engine, key: Uint8Array, nonce: Uint8Array, use: (gcm: Gcm, nonce: Uint8Array) => T): T {
  const gcm = subkeyCipher(engine, key, nonce, 0)
  try {
    return use(gcm, nonce.subarray(PREFIX_BYTES))
  } finally {
    gcm.destroy()
  }
}

export function xaesSeal(
  engine: Engine,
  key: Uint8Array,
  nonce: Uint8Array,
  associated: Uint8Array,
  plain: Uint8Array,
): Uint8Array {
  return once(engine, key, nonce, (gcm, rest) => gcm.seal(rest, associated, plain))
}

/** Undefined if the message is not authentic. */
export function xaesOpen(
  engine: Engine,
  key: Uint8Array,
  nonce: Uint8Array,
  associated: Uint8Array,
  sealed: Uint8Array,
): Uint8Array | undefined {
  if (nonce.length !== XAES_NONCE_BYTES || sealed.length < TAG_BYTES) return undefined
  return once(engine, key, nonce, (gcm, rest) => gcm.open(rest, associated, sealed))
}
