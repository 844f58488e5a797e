import { wipeAll } from '../../base/bytes.js'
import { hasCode, PagesealError } from '../../base/errors.js'
import type { Header } from '../header/header.js'
import type { Source } from '../header/header-copy.js'
import type { Digest } from '../header/metadata.js'
import { type HeaderLimits, resolveLimits } from '../secrets/limits.js'
import type { Secret } from '../secrets/secret.js'
import { acceptedSpellings, type NearMiss, nearMisses } from '../secrets/spellings.js'
import { type AttemptPlan, isTriedAtOpen, planAttempts } from './attempts.js'
import { type NumberedKeyslot, volumeKeyslots } from './digest.js'
import { isDamaged, openKeyslot } from './keyslot.js'

export interface Unlocked {
  /** The caller's to wipe. */
  volumeKey: Uint8Array
  /** The number of the keyslot that opened. */
  slot: number
}

/** Finds the volume key. Never writes. With `onlyNumber` that keyslot alone is tried, whatever its priority. */
export async function unlock(
  medium: Source,
  header: Header,
  secret: Secret,
  limits?: HeaderLimits,
  onlyNumber?: number,
): Promise<Unlocked> {
  const resolved = resolveLimits(limits)
  const all = volumeKeyslots(header.metadata)
  const wanted = all.filter(onlyNumber === undefined ? isTriedAtOpen : ({ number }) => number === onlyNumber)
  const plan = planAttempts(header.metadata, wanted, resolved)
  const passwords = acceptedSpellings(secret)
  const misses = nearMisses(secret)
  try {
    let outOfMemory: PagesealError | undefined
    for (const { number, keyslot } of plan.keyslots) {
      try {
        for (const password of passwords) {
          const volumeKey = await openKeyslot(medium, keyslot, password, plan.digest)
          if (volumeKey !== undefined) return { volumeKey, slot: number }
        }
      } catch (error) {
        if (!hasCode(error, 'NO_MEMORY')) throw error
        outOfMemory ??= error
      }
    }
    // The secret may belong to a keyslot that is damaged or could not be tried, so that is reported, not WRONG_KEY.
    const obstacle = outOfMemory ?? damageIn(medium, plan.keyslots) ?? plan.refusals[0]
    if (obstacle !== undefined && wanted.length === 1) throw obstacle
    if (obstacle !== undefined) {
      const message = `${obstacle.message}. No other keyslot took this secret, so check it too`
      throw new PagesealError(obstacle.code, message, { cause: obstacle.cause })
    }
    // Near misses are tried only with the work that the limit leaves over.
    const affordable = Math.max(0, Math.floor(resolved.maxTotalWork / plan.work) - passwords.length)
    throw wrongKey(secret, await findAdvice(medium, plan, misses.slice(0, affordable)))
  } finally {
    wipeAll([...passwords, ...misses.map(({ bytes }) => bytes)])
  }
}

/** The first of `passwords` that opens a keyslot. */
export async function findPassword(
  medium: Source,
  { keyslot }: NumberedKeyslot,
  passwords: readonly Uint8Array[],
  digest: Digest,
): Promise<Uint8Array | undefined> {
  for (const password of passwords) {
    const volumeKey = await openKeyslot(medium, keyslot, password, digest)
    if (volumeKey === undefined) continue
    volumeKey.fill(0)
    return password
  }
  return undefined
}

export function damageIn(medium: Source, keyslots: readonly NumberedKeyslot[]): PagesealError | undefined {
  const damaged = keyslots.filter(({ keyslot }) => isDamaged(medium, keyslot))
  if (damaged.length === 0) return undefined
  return new PagesealError(
    'CORRUPT',
    `The key material of ${nameKeyslots(damaged)} is damaged. Open the file with the secret of another keyslot ` +
      'and remove what is damaged, or restore a header backup',
  )
}

export function nameKeyslots(keyslots: readonly NumberedKeyslot[]): string {
  const numbers = keyslots.map(({ number }) => number).sort((left, right) => left - right)
  return `keyslot${numbers.length === 1 ? '' : 's'} ${numbers.join(', ')}`
}

async function findAdvice(medium: Source, plan: AttemptPlan, misses: readonly NearMiss[]): Promise<string | undefined> {
  const passwords = misses.map(({ bytes }) => bytes)
  for (const entry of plan.keyslots) {
    const password = await findPassword(medium, entry, passwords, plan.digest)
    if (password !== undefined) return misses[passwords.indexOf(password)].advice
  }
  return undefined
}

function wrongKey(secret: Secret, advice: string | undefined): PagesealError {
  const kind = 'key' in secret ? 'key' : 'passphrase'
  const next = advice === undefined ? 'Check it and try again' : `Every byte counts: it would open one ${advice}`
  return new PagesealError('WRONG_KEY', `The ${kind} opens no keyslot of this file. ${next}`)
}
