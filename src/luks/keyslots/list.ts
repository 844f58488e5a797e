import type { Header } from '../header/header.js'
import type { Source } from '../header/header-copy.js'
import type { Kdf } from '../secrets/kdf.js'
import { priorityOf } from './attempts.js'
import { volumeKeyslots } from './digest.js'
import { isDamaged } from './keyslot.js'

/** `'prefer'` is tried first. `'ignore'` is tried only when asked for by number. */
export type KeyslotPriority = 'ignore' | 'normal' | 'prefer'

/** In the order of their LUKS2 values. */
export const PRIORITIES: readonly KeyslotPriority[] = ['ignore', 'normal', 'prefer']

export interface KeyslotInfo {
  slot: number
  priority: KeyslotPriority
  kdf:
    | { type: 'argon2id' | 'argon2i'; memoryKiB: number; iterations: number; parallelism: number }
    | { type: 'pbkdf2'; iterations: number; hash: string }
    | { type: 'unknown' }
  /** Whether the key material fails its checksum. Keyslots that cryptsetup wrote have none. */
  damaged: boolean
}

/** The keyslots that hold the volume key. Needs no secret. */
export function listKeyslots(medium: Source, header: Header): KeyslotInfo[] {
  return volumeKeyslots(header.metadata).map(({ number, keyslot }) => ({
    slot: number,
    priority: PRIORITIES[priorityOf(keyslot)],
    kdf: describeKdf(keyslot.kdf),
    damaged: isDamaged(medium, keyslot),
  }))
}

function describeKdf(kdf: Kdf): KeyslotInfo['kdf'] {
  if (kdf.type === 'pbkdf2') return { type: kdf.type, iterations: kdf.iterations, hash: kdf.hash }
  if (kdf.type !== 'argon2id' && kdf.type !== 'argon2i') return { type: 'unknown' }
  return { type: kdf.type, memoryKiB: kdf.memory, iterations: kdf.time, parallelism: kdf.cpus }
}
