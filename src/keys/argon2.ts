import { createRequire } from 'node:module'
import { PagesealError } from '../base/errors.js'
import { spareBytes } from './spare-memory.js'

/** The names are those of a LUKS2 `kdf` object: `time` is passes, `memory` KiB and `cpus` lanes. */
export interface Argon2Cost {
  readonly type: 'argon2id' | 'argon2i'
  readonly time: number
  readonly memory: number
  readonly cpus: number
}

type Argon2 = (password: Uint8Array, salt: Uint8Array, cost: Argon2Cost, keyBytes: number) => Promise<Uint8Array>

/** The prebuilt library, which runs on the thread pool; undefined where it cannot be loaded. */
export function loadNativeArgon2(): Argon2 | undefined {
  try {
    // A bundler cannot follow this call, so it never meets the binary. A CommonJS bundle has no import.meta.
    const load = createRequire(import.meta.url ?? __filename)
    const { hashRaw } = load('@node-rs/argon2') as { hashRaw(password: Uint8Array, options: object): Promise<Buffer> }
    return (password, salt, cost, keyBytes) =>
      hashRaw(password, {
        algorithm: cost.type === 'argon2i' ? 1 : 2,
        timeCost: cost.time,
        memoryCost: cost.memory,
        parallelism: cost.cpus,
        outputLen: keyBytes,
        salt,
      })
  } catch {
    return undefined
  }
}

/** The same function in JavaScript: slower, and on this thread, in slices. */
export const portableArgon2: Argon2 = async (password, salt, cost, keyBytes) => {
  const { argon2iAsync, argon2idAsync } = await import('@noble/hashes/argon2.js')
  const options = { t: cost.time, m: cost.memory, p: cost.cpus, dkLen: keyBytes, maxmem: 2 ** 32 - 1 }
  return (cost.type === 'argon2i' ? argon2iAsync : argon2idAsync)(password, salt, options)
}

let implementation: Argon2 | undefined
let queue: Promise<unknown> = Promise.resolve()

/** Derivations take turns, since several that each fit in memory may not fit together. */
export const argon2: Argon2 = (password, salt, cost, keyBytes) => {
  const result = queue.then(async () => {
    if (cost.memory * 1024 > spareBytes(implementation !== undefined)) throw noMemory(cost)
    implementation ??= loadNativeArgon2() ?? portableArgon2
    try {
      return await implementation(password, salt, cost, keyBytes)
    } catch (cause) {
      const reason = String((cause as Error).message)
      if (/alloc|memory|maxmem|array length/i.test(reason)) throw noMemory(cost, cause)
      throw new PagesealError('UNSUPPORTED', `Argon2 cannot run here: ${reason}. Reinstall the package`, { cause })
    }
  })
  queue = result.then(
    () => undefined,
    () => undefined,
  )
  return result
}

function noMemory(cost: Argon2Cost, cause?: unknown): PagesealError {
  const message =
    `Argon2 needs ${Math.ceil(cost.memory / 1024)} MiB for this keyslot, which this process cannot get. ` +
    'Free some memory, raise the memory limit, or use a keyslot with a smaller kdf.memoryKiB'
  return new PagesealError('NO_MEMORY', message, { cause })
}
