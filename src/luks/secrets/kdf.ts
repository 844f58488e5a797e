import { pbkdf2 } from 'node:crypto'
import { promisify } from 'node:util'
import { checkChoice, checkInteger, checkOptions } from '../../base/arguments.js'
import { fromBase64 } from '../../base/bytes.js'
import { argon2, type Argon2Cost } from './argon2.js'
import type { Secret } from './secret.js'

/** How a new keyslot stretches its secret. */
export type KdfOptions =
  | {
      /** Default `'argon2id'`. */
      type?: 'argon2id' | 'argon2i'
      /** Default 65,536, which is 64 MiB. */
      memoryKiB?: number
      /** Passes over the memory. Default 3. */
      iterations?: number
      /** Lanes. Default 4. */
      parallelism?: number
    }
  | {
      type: 'pbkdf2'
      /** Default 600,000; at least 1,000. */
      iterations?: number
      /** Default `'sha256'`. */
      hash?: 'sha256' | 'sha512'
    }

export interface Pbkdf2Cost {
  readonly type: 'pbkdf2'
  readonly hash: string
  readonly iterations: number
}

export type KdfCost = Argon2Cost | Pbkdf2Cost

/** The `kdf` object of a keyslot. The salt is in Base64. */
export type Kdf = KdfCost & { readonly salt: string }

/** RFC 9106's second recommendation. It is fixed, so that a file made on a large host opens on a small one. */
export const PASSPHRASE_COST: Argon2Cost = { type: 'argon2id', time: 3, memory: 65_536, cpus: 4 }

/** Random keys need no stretching; this is the least that cryptsetup writes. */
export const RANDOM_KEY_COST: Pbkdf2Cost = { type: 'pbkdf2', hash: 'sha256', iterations: 1000 }

export const MAX_ITERATIONS: number = 2 ** 31 - 1
export const MAX_LANES: number = 255
const MAX_MEMORY_KIB = 4 * 1024 * 1024

/** Validates a caller's `kdf` option and returns a copy. */
export function checkKdf(value: unknown): KdfOptions | undefined {
  if (value === undefined) return undefined
  const isPbkdf2 = (value as KdfOptions | null)?.type === 'pbkdf2'
  checkOptions(value, ['type', 'iterations', ...(isPbkdf2 ? ['hash'] : ['memoryKiB', 'parallelism'])], 'kdf')
  const { type, iterations, hash, memoryKiB, parallelism } = value as Record<string, unknown>
  if (type !== undefined) checkChoice(type, 'kdf.type', ['argon2id', 'argon2i', 'pbkdf2'])
  if (iterations !== undefined) checkInteger(iterations, 'kdf.iterations', isPbkdf2 ? 1000 : 1, MAX_ITERATIONS)
  if (hash !== undefined) checkChoice(hash, 'kdf.hash', ['sha256', 'sha512'])
  const lanes = parallelism === undefined ? PASSPHRASE_COST.cpus : checkInteger(parallelism, 'kdf.parallelism', 1, 16)
  if (memoryKiB !== undefined) checkInteger(memoryKiB, 'kdf.memoryKiB', 8 * lanes, MAX_MEMORY_KIB)
  return (isPbkdf2 ? { type, iterations, hash } : { type, iterations, memoryKiB, parallelism }) as KdfOptions
}

/** The cost of a new keyslot. Options, where given, hold for a key as for a passphrase. */
export function chooseCost(secret: Secret, options: KdfOptions | undefined): KdfCost {
  if (options === undefined) return 'key' in secret ? RANDOM_KEY_COST : PASSPHRASE_COST
  if (options.type === 'pbkdf2') {
    return { type: 'pbkdf2', hash: options.hash ?? 'sha256', iterations: options.iterations ?? 600_000 }
  }
  return {
    type: options.type ?? PASSPHRASE_COST.type,
    time: options.iterations ?? PASSPHRASE_COST.time,
    memory: options.memoryKiB ?? PASSPHRASE_COST.memory,
    cpus: options.parallelism ?? PASSPHRASE_COST.cpus,
  }
}

/** The parameters of a keyslot without its salt. */
export function costOf(kdf: Kdf): KdfCost {
  if (kdf.type === 'pbkdf2') return { type: kdf.type, hash: kdf.hash, iterations: kdf.iterations }
  return { type: kdf.type, time: kdf.time, memory: kdf.memory, cpus: kdf.cpus }
}

const pbkdf2Async = promisify(pbkdf2)

export function deriveKey(password: Uint8Array, kdf: Kdf, keyBytes: number): Promise<Uint8Array> {
  const salt = fromBase64(kdf.salt)
  if (kdf.type === 'pbkdf2') return pbkdf2Async(password, salt, kdf.iterations, keyBytes, kdf.hash)
  return argon2(password, salt, kdf, keyBytes)
}
