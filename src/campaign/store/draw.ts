// Random edits and changes, for the themes to arrange.
import { PAGE_BYTES } from '../../base/bytes.js'
import type { Random } from '../../crash/simulation/random.js'
import { several } from '../case.js'
import { FIRST_LONG_KEY } from './keys.js'
import type { Change, Edit, Group, Life } from './script.js'

const KEYS = 8
const FIRST_OF_MANY = 1000
const LONG_KEYS = 12

/** Short, long enough that a few split a leaf, or too long for one. */
export function put(random: Random, length: number = random.pick([20, 20, 1500, 1500, 6000])): Edit {
  return { kind: 'put', collection: random.pick(['', '', 'a', 'b']), key: random.below(KEYS), length }
}

export function edit(random: Random): Edit {
  if (random.chance(0.75)) return put(random)
  const collection = random.pick(['', 'a', 'b'])
  if (random.chance(0.3)) return { kind: 'clear', collection }
  return random.chance(0.4)
    ? { kind: 'rollback', edits: [put(random)] }
    : { kind: 'delete', collection, key: random.below(KEYS) }
}

export function commitOf(...edits: Edit[]): Change {
  return { kind: 'commit', edits }
}

export function commit(random: Random): Change {
  return commitOf(...several(random.pick([1, 1, 2, 4]), () => edit(random)))
}

export function commits(random: Random, count: number): Change[] {
  return several(count, () => commit(random))
}

/** Puts of many keys in a row. The other edits have none of these keys. */
export function puts(collection: string, count: number, length: number, first: number = 0): Edit[] {
  return Array.from({ length: count }, (_, index) => ({
    kind: 'put',
    collection,
    key: FIRST_OF_MANY + first + index,
    length,
  }))
}

/** Clears a stretch of the keys that `puts` has. */
export function clearOf(collection: string, first: number, count: number): Edit {
  return { kind: 'clear', collection, range: [FIRST_OF_MANY + first, FIRST_OF_MANY + first + count] }
}

/** Gives a put one of these lives. Undefined is none. */
export function expiring(random: Random, edit: Edit, lives: readonly (Life | undefined)[]): Edit {
  return edit.kind === 'put' ? { ...edit, life: random.pick(lives) } : edit
}

/** Puts of every long key. They have one stem, and fill several leaves. */
export function longPuts(): Edit[] {
  return puts('', LONG_KEYS, 20, FIRST_LONG_KEY - FIRST_OF_MANY)
}

export function longEdit(random: Random): Edit {
  const key = FIRST_LONG_KEY + random.below(LONG_KEYS)
  if (random.chance(0.7)) return { kind: 'put', collection: '', key, length: random.pick([20, 900, 6000]) }
  return random.chance(0.5)
    ? { kind: 'delete', collection: '', key }
    : { kind: 'clear', collection: '', range: [key, key + 4] }
}

/** Own keys of which most soon expire, in `leaves` leaves. */
export function mostlyBrief(random: Random, leaves: number): Change {
  const edits = [...puts('', 2 * leaves, 1900), ...puts('', 2, 6000, 2 * leaves), ...longPuts().slice(3, 5)]
  return commitOf(...edits.map((edit) => expiring(random, edit, ['brief', 'brief', 'brief', 'lasting', undefined])))
}

export function deletesOf(edits: readonly Edit[]): Edit[] {
  return edits.flatMap((edit) =>
    edit.kind === 'put' ? [{ kind: 'delete', collection: edit.collection, key: edit.key }] : [],
  )
}

/** Each commit starts with a put, so that it has something to sync. */
export function group(random: Random, count: number = 2 + random.below(3)): Group {
  return {
    kind: 'group',
    commits: several(count, () => [put(random), ...several(random.below(2), () => edit(random))]),
  }
}

/** One value, under a key that no other edit has. */
export function bulk(pages: number): Edit {
  return { kind: 'put', collection: '', key: KEYS, length: pages * PAGE_BYTES }
}

/** Large enough to commit with a root, and not through the log. */
export const LARGE: Change = commitOf(bulk(129))
export const DROP_BULK: Change = commitOf({ kind: 'delete', collection: '', key: KEYS })

/** Any change to the history, or to the rules. */
export function history(random: Random, movable: boolean): Change {
  if (random.chance(0.3)) return movable ? { kind: 'move', collection: random.pick(['a', 'b']) } : { kind: 'lock' }
  return { kind: random.pick(['snapshot', 'forget', 'revert'] as const), name: random.pick(['first', 'second']) }
}
