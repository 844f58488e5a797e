// Nothing in a header is authenticated until a keyslot has opened, so the header must not decide what that may cost.
import { checkInteger, checkOptions } from '../../base/arguments.js'
import { hashBytes } from '../hashes.js'
import type { KdfCost } from './kdf.js'

/** The most that a file's header may demand. Raise a limit only for a file that you trust. */
export interface HeaderLimits {
  /** Default 2,097,152, which is 2 GiB. */
  maxArgon2MemoryKiB?: number
  /** Default 1,000,000. With much memory `maxTotalWork` is reached long before. */
  maxArgon2Iterations?: number
  /** Default 50,000,000. */
  maxPbkdf2Iterations?: number
  /** Anti-forensic stripes of a keyslot. Default 16,000; cryptsetup writes 4,000. */
  maxStripes?: number
  /** Over all keyslots. One unit is one Argon2 pass over 1 KiB, or one PBKDF2 iteration. Default 200,000,000. */
  maxTotalWork?: number
}

export type Limits = Readonly<Required<HeaderLimits>>

const DEFAULT_LIMITS: Limits = {
  maxArgon2MemoryKiB: 2 * 1024 * 1024,
  maxArgon2Iterations: 1_000_000,
  maxPbkdf2Iterations: 50_000_000,
  maxStripes: 16_000,
  maxTotalWork: 200_000_000,
}

/** Validates a caller's `limits` option and returns a copy. */
export function checkLimits(value: unknown): HeaderLimits | undefined {
  if (value === undefined) return undefined
  checkOptions(value, Object.keys(DEFAULT_LIMITS), 'limits')
  const given = Object.entries(value as HeaderLimits).filter(([, limit]) => limit !== undefined)
  return Object.fromEntries(given.map(([name, limit]) => [name, checkInteger(limit, `limits.${name}`, 1)]))
}

export function resolveLimits(limits: HeaderLimits | undefined): Limits {
  return limits === undefined ? DEFAULT_LIMITS : { ...DEFAULT_LIMITS, ...checkLimits(limits) }
}

/** Says how an amount passes a limit, in words that follow "needs"; undefined if it does not. */
export function excess(amount: number, unit: string, limits: Limits, name: keyof Limits): string | undefined {
  return amount > limits[name] ? `${amount} ${unit}, and limits.${name} is ${limits[name]}` : undefined
}

export function costExcess(cost: KdfCost, limits: Limits): string | undefined {
  if (cost.type === 'pbkdf2') return excess(cost.iterations, 'PBKDF2 iterations', limits, 'maxPbkdf2Iterations')
  return (
    excess(cost.memory, 'KiB of Argon2 memory', limits, 'maxArgon2MemoryKiB') ??
    excess(cost.time, 'Argon2 iterations', limits, 'maxArgon2Iterations')
  )
}

/** Argon2's lanes synchronise four times in a pass, which costs about this much work however small the memory is. */
const LEAST_WORK_PER_LANE = 64

export function workOf(cost: KdfCost, keyBytes: number): number {
  if (cost.type === 'pbkdf2') return cost.iterations * Math.ceil(keyBytes / (hashBytes(cost.hash) ?? keyBytes))
  return cost.time * Math.max(cost.memory, cost.cpus * LEAST_WORK_PER_LANE)
}
