// A small commit leaves the page map alone, and names its pages in the root instead. That makes it two extents, where
// the path of nodes and their mirrors would be many. When the root is full, or anything needs a frozen state, these
// pending entries are folded into the map together. The system directory is never pending: rules and snapshots are
// read from bare states.
//
//   0 stamp   16 page of the file   20 map   24 logical page
import { copyBytes, PAGE_BYTES, readUint32, readUint64, writeUint32, writeUint64 } from '../base/bytes.js'
import { unlessDamaged } from '../base/errors.js'
import {
  directoryIn,
  directoryOf,
  type Entry,
  ENTRY_BYTES,
  HEIGHT_AT,
  heightFor,
  MAPS_PER_DIRECTORY,
  PAGE_AT,
  pageAt,
  type State,
} from '../pagemap/entry.js'
import type { Reader } from '../pagemap/reader.js'
import type { MapChange, Updater } from '../pagemap/update.js'
import type { Writer } from '../pagemap/writer.js'

/** Entries side by side. It never changes once it is made. */
export type PendingEntries = Uint8Array

export const PENDING_BYTES = 32
export const NO_PENDING: PendingEntries = new Uint8Array(0)
/** They leave a root room to list the pages of the largest commit that adds to them. */
const MAX_ENTRIES = 112
export const MAX_PAGES_BESIDE_MAP = 16

const MAP_AT = PAGE_AT + 4
const LOGICAL_AT = MAP_AT + 4

export interface DirtyPage {
  readonly map: number
  readonly page: number
  readonly slot: number
}

/** How pending entries become durable. */
export interface PendingCommit {
  /** Finds this many free pages, if it can. */
  hasRoom(pages: number): boolean
  commit(entries: PendingEntries): void
}

function find(entries: PendingEntries, length: number, map: number, page: number): number {
  for (let at = 0; at < length; at += PENDING_BYTES) {
    if (entries[at + LOGICAL_AT] !== (page & 0xff)) continue
    if (readUint64(entries, at + LOGICAL_AT) === page && readUint32(entries, at + MAP_AT) === map) return at
  }
  return -1
}

/** The pages of the file that the entries name. */
export function pendingPages(entries: PendingEntries): number[] {
  return Array.from({ length: entries.length / PENDING_BYTES }, (_, index) => pageAt(entries, index * PENDING_BYTES))
}

/** The entries of the durable root that the live state does not have in its map yet. */
export class Pending {
  private readonly reader: Reader
  private entries: PendingEntries
  /** About how many pages folding them writes. Unknown for those of an earlier open. */
  private foldPages: number

  constructor(reader: Reader, entries: PendingEntries) {
    this.reader = reader
    this.entries = entries
    this.foldPages = entries.length === 0 ? 0 : Infinity
  }

  get isEmpty(): boolean {
    return this.entries.length === 0
  }

  find(map: number, page: number): Entry | undefined {
    const at = find(this.entries, this.entries.length, map, page)
    if (at < 0) return undefined
    const entry = new Uint8Array(ENTRY_BYTES)
    copyBytes(this.entries, at, entry, 0, MAP_AT)
    return entry
  }

  /** One more than the highest page of a map that is pending. */
  pageLimit(map: number): number {
    return Math.max(0, ...this.list().map((entry) => (entry.map === map ? entry.page + 1 : 0)))
  }

  private list(): { map: number; page: number; at: number }[] {
    const { entries } = this
    return Array.from({ length: entries.length / PENDING_BYTES }, (_, index) => {
      const at = index * PENDING_BYTES
      return { map: readUint32(entries, at + MAP_AT), page: readUint64(entries, at + LOGICAL_AT), at }
    })
  }

  /**
   * Writes dirty pages without the nodes above them, and commits them. Returns their pages in the file, or undefined
   * if there is no room for them in the root, or for their fold in the file.
   */
  add(state: State, pages: readonly DirtyPage[], writer: Writer, root: PendingCommit): number[] | undefined {
    const { reader, entries } = this
    if (entries.length / PENDING_BYTES + pages.length > MAX_ENTRIES) return undefined
    let { foldPages } = this
    for (const { map, page } of pages) {
      if (find(entries, entries.length, map, page) >= 0) continue
      // A commit that could never be folded must fail now.
      reader.checkPath(state, map, page)
      const directory = Math.max(directoryIn(state, directoryOf(map))[HEIGHT_AT], heightFor(map % MAPS_PER_DIRECTORY))
      const [height, needed] = [reader.topOf(state, map)[HEIGHT_AT], heightFor(page)]
      // A map that gains height gains a path to its old top as well.
      foldPages += 2 * (directory + height + 2 * Math.max(0, needed - height))
    }
    if (!root.hasRoom(pages.length + foldPages)) return undefined

    const next = new Uint8Array(entries.length + pages.length * PENDING_BYTES)
    let { length } = entries
    next.set(entries)
    const write = ({ map, page, slot }: DirtyPage): number => {
      let at = find(next, length, map, page)
      if (at < 0) length = (at = length) + PENDING_BYTES
      writer.putData(reader.frames.bytes, slot * PAGE_BYTES, next, at)
      writeUint32(next, at + MAP_AT, map)
      writeUint64(next, at + LOGICAL_AT, page)
      return pageAt(next, at)
    }
    const written = writer.batch(pages.length, 0, () => pages.map(write))
    const added = next.subarray(0, length)
    root.commit(added)
    this.entries = added
    this.foldPages = foldPages
    return written
  }

  /** Returns the state with the entries in its map. One under a node that is lost shares the fate of its neighbours. */
  fold(state: State, updater: Updater): State {
    const { reader, entries } = this
    const maps = new Map<number, Map<number, number>>()
    for (const { map, page, at } of this.list()) {
      if (!unlessDamaged(() => (reader.checkPath(state, map, page), true))) continue
      maps.set(map, (maps.get(map) ?? new Map<number, number>()).set(page, at))
    }
    const changes = [...maps].map(([map, places]): MapChange => {
      const fill = (page: number, node: Uint8Array, at: number): void => {
        copyBytes(entries, places.get(page) as number, node.fill(0, at, at + ENTRY_BYTES), at, MAP_AT)
      }
      return { map, pages: Float64Array.from(places.keys()).sort(), fill }
    })
    const folded = updater.apply(state, changes, 0)
    this.entries = NO_PENDING
    this.foldPages = 0
    return folded
  }
}
