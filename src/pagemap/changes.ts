// What differs between two states of one file. Subtrees that they share are never read.
import { equalBytes, PAGE_BYTES } from '../base/bytes.js'
import { hasCode } from '../base/errors.js'
import {
  DIRECTORIES,
  directoryIn,
  type Entry,
  ENTRY_BYTES,
  entryAt,
  FANOUT,
  FLAGS_AT,
  HEIGHT_AT,
  HIDES_BASE,
  mapId,
  NO_ENTRY,
  pageAt,
  SNAPSHOT_LIST_MAP,
  SPANS,
  type State,
} from './entry.js'
import type { Reader } from './reader.js'
import type { PageEditor } from './view.js'

export interface Difference {
  /** A logical page. In the results of `changedMaps` it is a map, and the entries are its tops. */
  readonly index: number
  readonly before: Entry
  readonly after: Entry
}

/** The lowest entries that differ under two tops, in order. With `onDamage`, what cannot be read is left out. */
export function* differences(
  reader: Reader,
  before: Entry,
  after: Entry,
  onDamage?: () => void,
  first: number = 0,
): Generator<Difference> {
  const height = Math.max(before[HEIGHT_AT], after[HEIGHT_AT])
  if (height === 0 || equalBytes(before, 0, after, 0, ENTRY_BYTES)) return
  let nodes: Uint8Array[]
  try {
    nodes = [before, after].map((entry) => reader.expand(entry, height, new Uint8Array(PAGE_BYTES)))
  } catch (error) {
    if (onDamage === undefined || !hasCode(error, 'CORRUPT')) throw error
    return onDamage()
  }
  for (let child = 0, at = 0; child < FANOUT; child++, at += ENTRY_BYTES) {
    if (equalBytes(nodes[0], at, nodes[1], at, ENTRY_BYTES)) continue
    const index = first + child * SPANS[height - 1]
    if (height === 1) yield { index, before: entryAt(nodes[0], at), after: entryAt(nodes[1], at) }
    else yield* differences(reader, entryAt(nodes[0], at), entryAt(nodes[1], at), onDamage, index)
  }
}

/** The maps that differ, with their tops. The list of snapshots is not data, and is left out. */
export function* changedMaps(reader: Reader, from: State, to: State, onDamage?: () => void): Generator<Difference> {
  for (const directory of DIRECTORIES) {
    for (const change of differences(reader, directoryIn(from, directory), directoryIn(to, directory), onDamage)) {
      const map = mapId(directory, change.index)
      if (map !== SNAPSHOT_LIST_MAP) yield { ...change, index: map }
    }
  }
}

/**
 * Applies the differences between two states to `target`, and yields after each page. From the empty state to an
 * overlay's, those are the overlay's changes to its base.
 */
export function* copyChanges(reader: Reader, from: State, to: State, target: PageEditor): Generator<void> {
  for (const { index: map, before, after } of changedMaps(reader, from, to)) {
    const replaced = (after[FLAGS_AT] & HIDES_BASE) !== 0 || pageAt(after, 0) === 0
    if (replaced) target.setTops(() => [[map, NO_ENTRY]])
    for (const change of differences(reader, replaced ? NO_ENTRY : before, after)) {
      if (pageAt(change.after, 0) === 0) {
        target.discard(map, change.index)
      } else {
        const at = target.edit(map, change.index, true)
        reader.copyPage(change.after, 0, target.frames.bytes, at)
      }
      yield
    }
  }
}
