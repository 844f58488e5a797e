// Random edits and changes, for the themes to arrange.
import { PAGE_BYTES } from '../../base/bytes.js'
import type { Random } from '../../crash/simulation/random.js'
import { several } from '../case.js'
import type { Change, Edit, Group } from './script.js'

const KEYS = 8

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
  return Array.from({ length: count }, (_, index) => ({ kind: 'put', collection, key: 1000 + first + index, length }))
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
