// A page map leads from logical pages to physical ones. It is a copy-on-write radix tree. Its terms:
//
//   entry       32 bytes that name a physical page, and the stamp of the version of it that is meant. So a stale or
//               moved page is caught. An entry can name a mirror too: see mirrors.ts
//   map node    a page of 128 entries. One of height h covers 128^h logical pages, and those of height 1 name data.
//               An entry whose height is less than its place calls for covers the first pages of that place
//   top         the entry that leads to a whole map, or to a whole directory
//   directory   the same kind of tree, whose lowest entries are the tops of maps
//   state       the tops of the three directories: one version of everything in the file
//
// An entry's bytes:
//
//   0  stamp          20  page of the mirror          28  height of the map node; 0 for data
//   16 page           24  counter of its stamp        29  flags
import { PAGE_BYTES, readUint32 } from '../base/bytes.js'
import type { MapId, PhysicalPage } from '../base/numbers.js'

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

export function mapId(directory: number, index: number): MapId {
  return directory * MAPS_PER_DIRECTORY + index
}

export function directoryOf(map: MapId): number {
  return Math.floor(map / MAPS_PER_DIRECTORY)
}

export const RULES_MAP: MapId = mapId(SYSTEM, 0)
export const SNAPSHOT_LIST_MAP: MapId = mapId(SYSTEM, 1)
/** It is written once a store has been given an entry that expires. */
export const HAS_EXPIRIES_MAP: MapId = mapId(SYSTEM, 2)

/** Where a directory of data keeps the changes that could not be merged: see transactions/buffer/leftovers.ts. */
export function leftoversMapOf(directory: number): MapId {
  return mapId(directory, 1)
}

/** The page that an entry names. Zero means none, since page 0 holds a root. */
export function pageAt(bytes: Uint8Array, at: number): PhysicalPage {
  return readUint32(bytes, at + PAGE_AT)
}

/** The page of an entry's mirror, or zero. */
export function mirrorAt(bytes: Uint8Array, at: number): PhysicalPage {
  return readUint32(bytes, at + MIRROR_PAGE_AT)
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

/** The least height of a top that covers `index`: a logical page, or in a directory the number of a map. */
export function heightFor(index: number): number {
  let height = 1
  while (index >= SPANS[height]) height++
  return height
}
