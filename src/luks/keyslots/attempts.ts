// Decides, before any work is done, which keyslots may be tried and in what order.
import { fromBase64 } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import type { Digest, Keyslot, Metadata } from '../header/metadata.js'
import type { KdfCost } from '../secrets/kdf.js'
import { costExcess, excess, type Limits, workOf } from '../secrets/limits.js'
import { checkDigest, type NumberedKeyslot, overLimit, volumeDigest, volumeKeyslots } from './digest.js'
import { AREA_KEY_BYTES, unsupportedPart } from './keyslot.js'

export interface AttemptPlan {
  readonly digest: Digest
  /** By priority, then the cheapest first, so that a key never waits for a passphrase's Argon2. */
  readonly keyslots: readonly NumberedKeyslot[]
  /** Why each of the other keyslots cannot be tried. */
  readonly refusals: readonly PagesealError[]
  /** The work of trying one password on all of `keyslots`. */
  readonly work: number
}

/** 0 is tried only when asked for by number, 1 is normal and 2 is tried first. */
export function priorityOf(keyslot: Keyslot): number {
  return keyslot.priority ?? 1
}

export function isTriedAtOpen({ keyslot }: NumberedKeyslot): boolean {
  return priorityOf(keyslot) > 0
}

export function planAttempts(metadata: Metadata, wanted: readonly NumberedKeyslot[], limits: Limits): AttemptPlan {
  const digest = volumeDigest(metadata)
  checkDigest(digest, limits)
  const digestWork = workOf(digest, fromBase64(digest.digest).length)
  const keyslots: (NumberedKeyslot & { work: number })[] = []
  const refusals: PagesealError[] = []
  for (const { number, keyslot } of wanted) {
    const refusal = refuse(number, keyslot, limits)
    if (refusal !== undefined) refusals.push(refusal)
    else
      keyslots.push({
        number,
        keyslot,
        work: workOf(keyslot.kdf, keyslot.area.key_size) + keyslot.af.stripes + digestWork,
      })
  }
  keyslots.sort((left, right) => priorityOf(right.keyslot) - priorityOf(left.keyslot) || left.work - right.work)
  const work = keyslots.reduce((sum, entry) => sum + entry.work, 0)
  const over = excess(work, 'units of work', limits, 'maxTotalWork')
  if (over !== undefined) throw overLimit('Trying the keyslots', over)
  return { digest, keyslots, refusals, work }
}

function refuse(number: number, keyslot: Keyslot, limits: Limits): PagesealError | undefined {
  const part = unsupportedPart(keyslot)
  if (part !== undefined) {
    const message = `Keyslot ${number} uses ${part}, which is not supported; add another keyslot with cryptsetup`
    return new PagesealError('UNSUPPORTED', message)
  }
  const over = costExcess(keyslot.kdf, limits) ?? excess(keyslot.af.stripes, 'stripes', limits, 'maxStripes')
  return over === undefined ? undefined : overLimit(`Keyslot ${number}`, over)
}

/** Refuses the cost of a new keyslot if the next open would refuse it. Call it before deriving the key. */
export function checkNewCost(cost: KdfCost, limits: Limits): void {
  const over = costExcess(cost, limits) ?? excess(workOf(cost, AREA_KEY_BYTES), 'units of work', limits, 'maxTotalWork')
  if (over !== undefined) throw new RangeError(`kdf needs ${over}. Lower it, or raise the limit here and at every open`)
}

/** Refuses metadata in which the next open, under the same limits, would find no keyslot to try. */
export function checkOpenable(metadata: Metadata, limits: Limits): void {
  const plan = planAttempts(metadata, volumeKeyslots(metadata), limits)
  if (plan.keyslots.some(isTriedAtOpen)) return
  throw new PagesealError('PROTECTED', 'That would leave no keyslot that can open the file; add another one first')
}
