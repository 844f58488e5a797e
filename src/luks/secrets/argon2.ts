import { createRequire } from 'node:module'
import { PagesealError } from '../../base/errors.js'
import { spareAddressBytes, spareBytes } from './spare-memory.js'

/** The names are those of a LUKS2 `kdf` object: `time` is passes, `memory` KiB and `cpus` lanes. */
export interface Argon2Cost {
  readonly type: 'argon2id' | 'argon2i'
  readonly time: number
  readonly memory: number
  readonly cpus: number
}

type Argon2 = (password: Uint8Array, salt: Uint8Array, cost: Argon2Cost, keyBytes: number) => Promise<Uint8Array>

type NativeArgon2 = Record<
  'hashRaw' | 'hashRawSync',
  (password: Uint8Array, options: object) => Promise<Buffer> | Buffer
>

/** Address space for loading the library and starting its threads. */
const START_BYTES = 128 * 1024 * 1024

/** With less address space than this, the library aborts the process when one more pool thread needs a heap. */
const POOL_BYTES = 2 * 1024 * 1024 * 1024

/** The prebuilt library, on the thread pool unless a ulimit is tight; undefined where it cannot be loaded. */
export function loadNativeArgon2(): Argon2 | undefined {
  try {
    // A bundler cannot follow this call, so it never meets the binary. A CommonJS bundle has no import.meta.
    const load = createRequire(import.meta.url ?? __filename)
    const library = load('@node-rs/argon2') as NativeArgon2
    return async (password, salt, cost, keyBytes) =>
      library[spareAddressBytes() < POOL_BYTES ? 'hashRawSync' : 'hashRaw'](password, {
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

/** Derivations run one at a time, since several that each fit in memory may not fit together. */
export const argon2: Argon2 = (password, salt, cost, keyBytes) => {
  const result = queue.then(async () => {
    const bytes = cost.memory * 1024
    if (bytes > spareBytes()) throw noMemory(cost)
    // Once loaded, the library holds address space in reserve, and only it knows whether that is enough.
    if (implementation === undefined && bytes + START_BYTES > spareAddressBytes()) throw noMemory(cost)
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
