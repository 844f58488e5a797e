// The first step of a key rotation: every keyslot is made again for the new volume key, in one header update.
import { copySecret, sameBytes, wipeAll } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import { environmentOf } from '../../scm/environment.js'
import { type Header, withMetadata, withRequirements, withToken } from '../header/header.js'
import { type Keyslot, mapTable } from '../header/metadata.js'
import type { HeaderMedium } from '../header/write.js'
import { costOf } from '../secrets/kdf.js'
import { type HeaderLimits, resolveLimits } from '../secrets/limits.js'
import type { Secret } from '../secrets/secret.js'
import { acceptedSpellings } from '../secrets/spellings.js'
import { checkOpenable, planAttempts } from './attempts.js'
import { commitKeyslots, latestHeader, withoutKeyslots } from './commit.js'
import { checkVolumeKey, makeDigest, type NumberedKeyslot, volumeDigest, volumeKeyslots } from './digest.js'
import { makeKeyslot } from './keyslot.js'
import { findPassword, nameKeyslots } from './unlock.js'

export interface ReplaceOptions {
  oldKey: Uint8Array
  newKey: Uint8Array
  /** Each keyslot that one of these opens is made again for the new key. */
  secrets: readonly Secret[]
  /** Removes the other keyslots instead of refusing. */
  dropOthers?: boolean | undefined
  /** Those of `secrets` that must each open a keyslot before any is dropped: one that does not may be mistyped. */
  mustOpen?: readonly Secret[] | undefined
  /** As for `withToken`. Undefined leaves the tokens as they are. */
  token?: { type: string; fields: Record<string, string> | undefined } | undefined
  /** As for `withRequirements`. Undefined leaves them as they are. */
  requirements?: readonly string[] | undefined
  limits?: HeaderLimits | undefined
}

/**
 * After a crash the header has the old key, token and requirements, or the new ones, and never a mixture. Keyslots
 * keep their numbers, priorities and costs. A refusal writes nothing.
 */
export async function replaceVolumeKey(medium: HeaderMedium, header: Header, options: ReplaceOptions): Promise<Header> {
  const { token, requirements } = options
  const limits = resolveLimits(options.limits)
  if (options.newKey.length !== options.oldKey.length) throw new RangeError('newKey must be as long as oldKey')
  const environment = environmentOf(medium)
  const [oldKey, newKey] = [copySecret(options.oldKey), copySecret(options.newKey)]
  const passwords = options.secrets.flatMap(acceptedSpellings)
  const required = (options.mustOpen ?? []).map(acceptedSpellings)
  try {
    await checkVolumeKey(header.metadata, oldKey, limits)
    const all = volumeKeyslots(header.metadata)
    const plan = planAttempts(header.metadata, all, limits)
    const known = new Map<number, { keyslot: Keyslot; password: Uint8Array }>()
    for (const entry of plan.keyslots) {
      const password = await findPassword(medium, entry, passwords, plan.digest)
      if (password !== undefined) known.set(entry.number, { keyslot: entry.keyslot, password })
    }
    if (known.size === 0) throw new PagesealError('WRONG_KEY', 'None of the secrets opens a keyslot; check them')
    const others = all.filter(({ number }) => !known.has(number))
    if (others.length > 0 && !options.dropOthers) throw wouldDrop(others)
    const opens = (spelling: Uint8Array): boolean =>
      [...known.values()].some(({ password }) => sameBytes(password, spelling))
    if (others.length > 0 && !required.every((spellings) => spellings.some(opens))) {
      const message = `One of the secrets opens no keyslot, and may be meant for ${nameKeyslots(others)}. Check it, or leave it out`
      throw new PagesealError('WRONG_KEY', message)
    }

    const remade: Record<string, Keyslot> = {}
    const materials = new Map<number, Uint8Array>()
    for (const [number, { keyslot, password }] of known) {
      const made = await makeKeyslot(password, newKey, costOf(keyslot.kdf), keyslot.priority, environment)
      remade[number] = made.keyslot
      materials.set(number, made.material)
    }
    const newDigest = await makeDigest(newKey, environment)

    const current = latestHeader(medium, header)
    const dropped = others.map(({ number }) => number)
    const kept = withoutKeyslots(current.metadata, dropped)
    const oldDigest = volumeDigest(kept)
    const digests = mapTable(kept.digests, (digest) => {
      return digest === oldDigest ? { ...newDigest, keyslots: Object.keys(remade), segments: digest.segments } : digest
    })
    let next = withMetadata(current, { ...kept, keyslots: { ...kept.keyslots, ...remade }, digests })
    if (token !== undefined) next = withToken(next, token.type, token.fields)
    if (requirements !== undefined) next = withRequirements(next, requirements)
    checkOpenable(next.metadata, limits)
    return commitKeyslots(medium, current, next, materials)
  } finally {
    wipeAll([...passwords, ...required.flat(), oldKey, newKey])
  }
}

function wouldDrop(keyslots: readonly NumberedKeyslot[]): PagesealError {
  return new PagesealError(
    'PROTECTED',
    `No secret was given for ${nameKeyslots(keyslots)}, which would stop working under a new volume key. ` +
      'Give every secret, or pass dropOthers to remove the rest',
  )
}
