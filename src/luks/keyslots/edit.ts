// Adds, changes and removes keyslots on a settled medium. The asynchronous functions copy their keys before their first
// await, since a handle that closes meanwhile wipes the originals. They write only after their last await.
import { checkChoice, checkInteger } from '../../base/arguments.js'
import { copySecret, wipeAll } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import { environmentOf } from '../../scm/environment.js'
import type { Medium } from '../../scm/media/medium.js'
import { allocate } from '../header/areas.js'
import { type Header, withMetadata } from '../header/header.js'
import { freeNumber, type Keyslot, mapTable, type Metadata, TABLE_ENTRIES } from '../header/metadata.js'
import type { HeaderMedium } from '../header/write.js'
import { chooseCost, costOf, type KdfCost, type KdfOptions, PASSPHRASE_COST } from '../secrets/kdf.js'
import { type HeaderLimits, type Limits, resolveLimits, workOf } from '../secrets/limits.js'
import { checkNewSecret, type Secret } from '../secrets/secret.js'
import { acceptedSpellings, storedSpelling } from '../secrets/spellings.js'
import { checkNewCost, checkOpenable, planAttempts, priorityOf } from './attempts.js'
import { commitKeyslots, latestHeader, noRoom, withoutKeyslots } from './commit.js'
import { checkVolumeKey, type NumberedKeyslot, volumeDigest, volumeKeyslots } from './digest.js'
import { AREA_KEY_BYTES, isDamaged, keyslotAreaBytes, makeKeyslot } from './keyslot.js'
import { type KeyslotPriority, PRIORITIES } from './list.js'
import { damageIn, findPassword, nameKeyslots } from './unlock.js'

/** The keyslots area has room for twice as many, since a key rotation needs the old and new keyslots side by side. */
const MAX_KEYSLOTS: number = 8

export interface NewKeyslotOptions {
  secret: Secret
  kdf?: KdfOptions | undefined
  priority?: KeyslotPriority | undefined
  limits?: HeaderLimits | undefined
}

export interface KeyslotChange {
  header: Header
  /** The number of the new secret's keyslot. */
  slot: number
}

export async function addKeyslot(
  medium: HeaderMedium,
  header: Header,
  volumeKey: Uint8Array,
  options: NewKeyslotOptions,
): Promise<KeyslotChange> {
  const limits = resolveLimits(options.limits)
  const priority = toPriority(options.priority ?? 'normal')
  const cost = chooseCost(options.secret, options.kdf)
  checkNewSecret(options.secret)
  checkNewCost(cost, limits)
  const count = volumeKeyslots(header.metadata).length + 1
  const number = freeNumber(header.metadata.keyslots)
  if (count > MAX_KEYSLOTS || number === undefined) {
    throw new PagesealError('NO_SPACE', `A file has at most ${MAX_KEYSLOTS} keyslots; remove one first`)
  }
  // There must be room for the new area, and then for a second area for every keyslot, which a key rotation needs.
  const sizes = new Array<number>(1 + count).fill(keyslotAreaBytes(volumeKey.length))
  if (allocate(header, sizes) === undefined) throw noRoom()

  const [password, key] = [storedSpelling(options.secret), copySecret(volumeKey)]
  try {
    await checkVolumeKey(header.metadata, key, limits)
    const { keyslot, material } = await makeKeyslot(password, key, cost, priority, environmentOf(medium))
    const current = latestHeader(medium, header)
    const metadata = withKeyslot(current.metadata, number, keyslot)
    checkOpenable(metadata, limits)
    const next = withMetadata(current, metadata)
    return { header: commitKeyslots(medium, current, next, new Map([[number, material]])), slot: number }
  } finally {
    wipeAll([password, key])
  }
}

/** Replaces every keyslot that `oldSecret` opens by one for `secret`, with their lowest number and best priority. */
export async function changeKeyslot(
  medium: HeaderMedium,
  header: Header,
  volumeKey: Uint8Array,
  options: NewKeyslotOptions & { oldSecret: Secret },
): Promise<KeyslotChange> {
  const limits = resolveLimits(options.limits)
  const wanted = options.priority === undefined ? undefined : toPriority(options.priority)
  const chosen = chooseCost(options.secret, options.kdf)
  checkNewSecret(options.secret)
  checkNewCost(chosen, limits)

  const oldPasswords = acceptedSpellings(options.oldSecret)
  const [password, key] = [storedSpelling(options.secret), copySecret(volumeKey)]
  try {
    await checkVolumeKey(header.metadata, key, limits)
    const old = await findAllKeyslots(medium, header, oldPasswords, limits)
    const number = Math.min(...old.map(({ number }) => number))
    const priority = wanted ?? Math.max(...old.map(({ keyslot }) => priorityOf(keyslot)))
    const cost = chosen === PASSPHRASE_COST ? strongestCost(old) : chosen
    const { keyslot, material } = await makeKeyslot(password, key, cost, priority, environmentOf(medium))

    const current = latestHeader(medium, header)
    const others = old.map(({ number }) => number).filter((other) => other !== number)
    const metadata = withKeyslot(withoutKeyslots(current.metadata, others), number, keyslot)
    checkStillOpens(medium, metadata, limits, number)
    const next = withMetadata(current, metadata)
    return { header: commitKeyslots(medium, current, next, new Map([[number, material]])), slot: number }
  } finally {
    wipeAll([...oldPasswords, password, key])
  }
}

/** Removes a keyslot and overwrites its area. `PROTECTED` if no sound keyslot would be left to open the file. */
export function removeKeyslot(medium: HeaderMedium, header: Header, slot: number, limits?: HeaderLimits): Header {
  const metadata = withoutKeyslots(header.metadata, [findKeyslot(header, slot).number])
  checkStillOpens(medium, metadata, resolveLimits(limits))
  return commitKeyslots(medium, header, withMetadata(header, metadata), new Map())
}

export function setKeyslotPriority(
  medium: HeaderMedium,
  header: Header,
  slot: number,
  priority: KeyslotPriority,
  limits?: HeaderLimits,
): Header {
  const value = toPriority(priority)
  const metadata = withKeyslot(header.metadata, slot, { ...findKeyslot(header, slot).keyslot, priority: value })
  checkStillOpens(medium, metadata, resolveLimits(limits))
  return commitKeyslots(medium, header, withMetadata(header, metadata), new Map())
}

/** A keyslot that cannot be tried might hold the old secret too, so it is an error and is not skipped. */
async function findAllKeyslots(
  medium: Medium,
  header: Header,
  passwords: readonly Uint8Array[],
  limits: Limits,
): Promise<NumberedKeyslot[]> {
  const plan = planAttempts(header.metadata, volumeKeyslots(header.metadata), limits)
  if (plan.refusals.length > 0) throw plan.refusals[0]
  const found: NumberedKeyslot[] = []
  for (const entry of plan.keyslots) if (await findPassword(medium, entry, passwords, plan.digest)) found.push(entry)
  if (found.length > 0) return found
  throw (
    damageIn(medium, plan.keyslots) ??
    new PagesealError('WRONG_KEY', 'The secret to be replaced opens no keyslot; add the new one instead')
  )
}

/** A change of passphrase that names no cost must not weaken a keyslot that was given more than the default. */
function strongestCost(keyslots: readonly NumberedKeyslot[]): KdfCost {
  const costs = keyslots.map(({ keyslot }) => costOf(keyslot.kdf)).filter(({ type }) => type !== 'pbkdf2')
  const stronger = (best: KdfCost, cost: KdfCost): KdfCost => {
    return workOf(cost, AREA_KEY_BYTES) > workOf(best, AREA_KEY_BYTES) ? cost : best
  }
  return costs.reduce(stronger, PASSPHRASE_COST)
}

/** Like `checkOpenable`, but damaged keyslots do not count. `unwritten` is one whose area is not on the medium yet. */
function checkStillOpens(medium: Medium, metadata: Metadata, limits: Limits, unwritten?: number): void {
  checkOpenable(metadata, limits)
  const damaged = volumeKeyslots(metadata).filter(
    ({ number, keyslot }) => number !== unwritten && isDamaged(medium, keyslot),
  )
  const numbers = damaged.map(({ number }) => number)
  checkOpenable(withoutKeyslots(metadata, numbers), limits)
}

function findKeyslot(header: Header, slot: number): NumberedKeyslot {
  checkInteger(slot, 'slot', 0, TABLE_ENTRIES - 1)
  const keyslots = volumeKeyslots(header.metadata)
  const found = keyslots.find(({ number }) => number === slot)
  if (found !== undefined) return found
  throw new PagesealError('NOT_FOUND', `There is no keyslot ${slot}; the file has ${nameKeyslots(keyslots)}`)
}

function withKeyslot(metadata: Metadata, number: number, keyslot: Keyslot): Metadata {
  const ours = volumeDigest(metadata)
  const bound = { ...ours, keyslots: [...new Set([...ours.keyslots, String(number)])] }
  const digests = mapTable(metadata.digests, (digest) => (digest === ours ? bound : digest))
  return { ...metadata, keyslots: { ...metadata.keyslots, [number]: keyslot }, digests }
}

function toPriority(priority: unknown): number {
  return PRIORITIES.indexOf(checkChoice(priority, 'priority', PRIORITIES))
}
