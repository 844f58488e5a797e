// Decides, before any work is done, which keyslots may be tried and in what order.
import { fromBase64 } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import type { Digest, Keyslot, Metadata } from '../header/metadata.js'
import type { KdfCost } from '../secrets/kdf.js'
import { costExcess, excess, type Limits, workOf } from '../secrets/limits.js'
import { checkDigest, type NumberedKeyslot, overLimit, volumeDigest, volumeKeyslots } from './digest.js'
import { AREA_KEY_BYTES, unsupportedPart } from './keyslot.js'

export interface Plan {
  readonly digest: Digest
  /** By priority, then the cheapest first, so that a key never waits for a passphrase's Argon2. */
  readonly slots: readonly NumberedKeyslot[]
  /** Why each of the other keyslots cannot be tried. */
  readonly refusals: readonly PagesealError[]
  /** The work of trying one password on all of `slots`. */
  readonly work: number
}

/** 0 is tried only when asked for by number, 1 is normal and 2 is tried first. */
export function priorityOf(slot: Keyslot): number {
  return slot.priority ?? 1
}

export function isTriedAtOpen({ slot }: NumberedKeyslot): boolean {
  return priorityOf(slot) > 0
}

export function planAttempts(metadata: Metadata, wanted: readonly NumberedKeyslot[], limits: Limits): Plan {
  const digest = volumeDigest(metadata)
  checkDigest(digest, limits)
  const digestWork = workOf(digest, fromBase64(digest.digest).length)
  const slots: (NumberedKeyslot & { work: number })[] = []
  const refusals: PagesealError[] = []
  for (const { number, slot } of wanted) {
    const refusal = refuse(number, slot, limits)
    if (refusal !== undefined) refusals.push(refusal)
    else slots.push({ number, slot, work: workOf(slot.kdf, slot.area.key_size) + slot.af.stripes + digestWork })
  }
  slots.sort((left, right) => priorityOf(right.slot) - priorityOf(left.slot) || left.work - right.work)
  const work = slots.reduce((sum, slot) => sum + slot.work, 0)
  const over = excess(work, 'units of work', limits, 'maxTotalWork')
  if (over !== undefined) throw overLimit('Trying the keyslots', over)
  return { digest, slots, refusals, work }
}

function refuse(number: number, slot: Keyslot, limits: Limits): PagesealError | undefined {
  const part = unsupportedPart(slot)
  if (part !== undefined) {
    const message = `Keyslot ${number} uses ${part}, which is not supported; add another keyslot with cryptsetup`
    return new PagesealError('UNSUPPORTED', message)
  }
  const over = costExcess(slot.kdf, limits) ?? excess(slot.af.stripes, 'stripes', limits, 'maxStripes')
  return over === undefined ? undefined : overLimit(`Keyslot ${number}`, over)
}

/** Refuses, before it is paid, a cost that the next open would refuse. */
export function checkNewCost(cost: KdfCost, limits: Limits): void {
  const over = costExcess(cost, limits) ?? excess(workOf(cost, AREA_KEY_BYTES), 'units of work', limits, 'maxTotalWork')
  if (over !== undefined) throw new RangeError(`kdf needs ${over}. Lower it, or raise the limit here and at every open`)
}

/** Refuses metadata that the next open, under the same limits, could not try a single keyslot of. */
export function checkOpenable(metadata: Metadata, limits: Limits): void {
  const plan = planAttempts(metadata, volumeKeyslots(metadata), limits)
  if (plan.slots.some(isTriedAtOpen)) return
  throw new PagesealError('PROTECTED', 'That would leave no keyslot that can open the file; add another one first')
}
