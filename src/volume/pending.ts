// A small commit leaves the page map alone, and names its pages in the root instead. That makes it two extents, where
// the path of nodes and their mirrors would be many. When the root is full, or anything needs a frozen state, these
// pending entries are folded into the map together.
//
//   0 stamp   16 page of the file   20 map   24 logical page
import { copyBytes, readUint32, readUint64, writeUint32, writeUint64 } from '../scm/bytes.js'
import { type Entry, ENTRY_BYTES, PAGE_AT, pageAt } from './entry.js'
import type { MapChange } from './update.js'

/** Entries side by side. It never changes once it is made. */
export type Pending = Uint8Array

export const PENDING_BYTES = 32
export const NO_PENDING: Pending = new Uint8Array(0)
/** They leave a root room to list the pages of the largest commit that adds to them. */
export const MAX_PENDING = 112
export const MAX_PAGES_BESIDE_MAP = 16

const MAP_AT = PAGE_AT + 4
const LOGICAL_AT = MAP_AT + 4

function find(pending: Pending, length: number, map: number, page: number): number {
  for (let at = 0; at < length; at += PENDING_BYTES) {
    if (pending[at + LOGICAL_AT] !== (page & 0xff)) continue
    if (readUint64(pending, at + LOGICAL_AT) === page && readUint32(pending, at + MAP_AT) === map) return at
  }
  return -1
}

export function findPending(pending: Pending, map: number, page: number): Entry | undefined {
  const at = find(pending, pending.length, map, page)
  if (at < 0) return undefined
  const entry = new Uint8Array(ENTRY_BYTES)
  copyBytes(pending, at, entry, 0, MAP_AT)
  return entry
}

/** Adds or replaces an entry for each page. `write` leaves a page's entry where it is told. */
export function withPending(
  pending: Pending,
  pages: readonly { map: number; page: number }[],
  write: (index: number, entries: Uint8Array, at: number) => void,
): Pending {
  const next = new Uint8Array(pending.length + pages.length * PENDING_BYTES)
  let { length } = pending
  next.set(pending)
  pages.forEach(({ map, page }, index) => {
    let at = find(next, length, map, page)
    if (at < 0) length = (at = length) + PENDING_BYTES
    write(index, next, at)
    writeUint32(next, at + MAP_AT, map)
    writeUint64(next, at + LOGICAL_AT, page)
  })
  return next.subarray(0, length)
}

/** The pages of the file that the entries name. */
export function pendingPages(pending: Pending): number[] {
  return Array.from({ length: pending.length / PENDING_BYTES }, (_, index) => pageAt(pending, index * PENDING_BYTES))
}

/** What folds the entries into the page map, in the order of the maps. */
export function pendingChanges(pending: Pending): MapChange[] {
  const maps = new Map<number, Map<number, number>>()
  for (let at = 0; at < pending.length; at += PENDING_BYTES) {
    const map = readUint32(pending, at + MAP_AT)
    maps.set(map, (maps.get(map) ?? new Map<number, number>()).set(readUint64(pending, at + LOGICAL_AT), at))
  }
  const changes = [...maps].map(([map, places]): MapChange => {
    const fill = (page: number, node: Uint8Array, at: number): void => {
      copyBytes(pending, places.get(page) as number, node.fill(0, at, at + ENTRY_BYTES), at, MAP_AT)
    }
    return { map, pages: Float64Array.from(places.keys()).sort(), fill }
  })
  return changes.sort((a, b) => a.map - b.map)
}
