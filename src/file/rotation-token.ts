// During a key rotation the keyslots hold the new key, and a LUKS2 token holds the old one, sealed under the new.
// So any one secret can resume the work, and nobody without a secret can forge a rotation.
import { createHmac } from 'node:crypto'
import { PagesealError } from '../base/errors.js'
import type { Engine } from '../cipher/engine.js'
import { XAES_NONCE_BYTES, xaesOpen, xaesSeal } from '../cipher/xaes.js'
import { findToken, type Header } from '../luks/header/header.js'
import { type Environment, randomBytes } from '../scm/environment.js'

export const ROTATION_TOKEN = 'pageseal-rotation'

function withWrappingKey<T>(newKey: Uint8Array, use: (key: Uint8Array) => T): T {
  const key = createHmac('sha256', newKey).update(ROTATION_TOKEN).digest()
  try {
    return use(key)
  } finally {
    key.fill(0)
  }
}

export function wrapOldKey(
  engine: Engine,
  environment: Environment,
  oldKey: Uint8Array,
  newKey: Uint8Array,
): Record<string, string> {
  const nonce = randomBytes(environment, XAES_NONCE_BYTES)
  const sealed = withWrappingKey(newKey, (key) => xaesSeal(engine, key, nonce, new Uint8Array(0), oldKey))
  return { old_key: Buffer.concat([nonce, sealed]).toString('base64') }
}

/** Undefined when no rotation is under way. */
export function unwrapOldKey(engine: Engine, header: Header, newKey: Uint8Array): Uint8Array | undefined {
  const token = findToken(header, ROTATION_TOKEN)
  if (token === undefined) return undefined
  const bytes = Buffer.from(typeof token.old_key === 'string' ? token.old_key : '', 'base64')
  const [nonce, sealed] = [bytes.subarray(0, XAES_NONCE_BYTES), bytes.subarray(XAES_NONCE_BYTES)]
  const oldKey = withWrappingKey(newKey, (key) => xaesOpen(engine, key, nonce, new Uint8Array(0), sealed))
  if (oldKey?.length === newKey.length) return oldKey
  throw new PagesealError(
    'CORRUPT',
    'The key rotation state in the header is not authentic; restore the file from a backup',
  )
}
