// The page map is a copy-on-write radix tree of 32-byte entries. An entry names a page of the file and the stamp of
// the version that is meant, so a stale or moved page is caught. It can name a second copy too: see mirrors.ts.
//
//   0  stamp          20  page of the mirror          28  height: 0 for data, 1 for a node of data entries
//   16 page           24  counter of its stamp        29  flags
//
// A node of height h covers 128^h logical pages; a lower entry in its place covers the first of them. A directory is
// such a tree whose lowest entries are the tops of maps, and a state is the tops of the three directories.
import { PAGE_BYTES, readUint32 } from '../base/bytes.js'

export const ENTRY_BYTES = 32
export const FANOUT = PAGE_BYTES / ENTRY_BYTES
export const PAGE_AT = 16
export const MIRROR_PAGE_AT = 20
export const MIRROR_COUNTER_AT = 24
export const HEIGHT_AT = 28
export const FLAGS_AT = 29

/** In an overlay, on a data entry or the top of a map: what the base has there does not show through. */
export const HIDES_BASE = 1

/** By height: how many logical pages an entry covers. */
export const SPANS: readonly number[] = [0, 1, 2, 3, 4, 5, 6, 7].map((height) => FANOUT ** height)

export type Entry = Uint8Array
export type State = Uint8Array

export const NO_ENTRY: Entry = new Uint8Array(ENTRY_BYTES)

/** A snapshot keeps the first directory. A revert replaces it, empties the second, and leaves the third. */
export const VERSIONED = 0
export const UNVERSIONED = 1
export const SYSTEM = 2
export const DIRECTORIES: readonly number[] = [VERSIONED, UNVERSIONED, SYSTEM]

export const STATE_BYTES = DIRECTORIES.length * ENTRY_BYTES
export const EMPTY_STATE: State = new Uint8Array(STATE_BYTES)

export const MAPS_PER_DIRECTORY = SPANS[3]

export function mapId(directory: number, index: number): number {
  return directory * MAPS_PER_DIRECTORY + index
}

export function directoryOf(map: number): number {
  return Math.floor(map / MAPS_PER_DIRECTORY)
}

export const POLICY_MAP = mapId(SYSTEM, 0)
export const CATALOG_MAP = mapId(SYSTEM, 1)

/** Zero for none: page 0 holds a root. */
export function pageAt(bytes: Uint8Array, at: number): number {
  return readUint32(bytes, at + PAGE_AT)
}

export function entryAt(bytes: Uint8Array, at: number): Entry {
  return bytes.subarray(at, at + ENTRY_BYTES)
}

export function directoryIn(state: State, directory: number): Entry {
  return entryAt(state, directory * ENTRY_BYTES)
}

export function directoriesIn(state: State): Entry[] {
  return DIRECTORIES.map((directory) => directoryIn(state, directory))
}

export function withDirectory(state: State, directory: number, entry: Entry): State {
  const next = state.slice()
  next.set(entry, directory * ENTRY_BYTES)
  return next
}

/** The height of the lowest node that covers a logical page. */
export function heightFor(page: number): number {
  let height = 1
  while (page >= SPANS[height]) height++
  return height
}
