// A small commit leaves the page map alone, and names its pages in the root instead. Those are its pending entries. It
// then writes two extents, where the path of map nodes and their mirrors would be many. When the root is full, or when
// anything needs a frozen state, all pending entries are folded into the map together.
//
// An entry's bytes:   0 stamp   16 physical page   20 map   24 logical page
import { copyBytes, PAGE_BYTES, readUint32, readUint64, writeUint32, writeUint64 } from '../base/bytes.js'
import { unlessDamaged } from '../base/errors.js'
import type { Frame, LogicalPage, MapId, PhysicalPage } from '../base/numbers.js'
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
import type { Space } from '../pagemap/space.js'
import type { MapChange, Updater } from '../pagemap/update.js'
import type { Writer } from '../pagemap/writer.js'

/** Entries side by side. It never changes once it is made. */
export type PendingEntries = Uint8Array

export const PENDING_BYTES = 32
export const NO_PENDING: PendingEntries = new Uint8Array(0)
/** The most pages that a small commit has. */
export const MAX_SMALL_COMMIT_PAGES = 16
/** This many leave a root the room to list the pages of a small commit. */
const MAX_ENTRIES = 112

const MAP_AT = PAGE_AT + 4
const LOGICAL_AT = MAP_AT + 4

export interface DirtyPage {
  readonly map: MapId
  readonly page: LogicalPage
  readonly frame: Frame
}

/** The pages of a small commit, written and waiting for their root. */
export interface PendingWrite {
  /** The earlier entries and the new ones. */
  readonly entries: PendingEntries
  readonly foldPages: number
  readonly written: readonly (readonly [Frame, PhysicalPage])[]
}

/** The offset of a logical page's entry within the first `length` bytes, or -1. */
function find(entries: PendingEntries, length: number, map: MapId, page: LogicalPage): number {
  for (let at = 0; at < length; at += PENDING_BYTES) {
    if (entries[at + LOGICAL_AT] !== (page & 0xff)) continue
    if (readUint64(entries, at + LOGICAL_AT) === page && readUint32(entries, at + MAP_AT) === map) return at
  }
  return -1
}

export function pendingPages(entries: PendingEntries): PhysicalPage[] {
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

  find(map: MapId, page: LogicalPage): Entry | undefined {
    const at = find(this.entries, this.entries.length, map, page)
    if (at < 0) return undefined
    const entry = new Uint8Array(ENTRY_BYTES)
    copyBytes(this.entries, at, entry, 0, MAP_AT)
    return entry
  }

  /** One more than the highest page of a map that is pending. */
  pageLimit(map: MapId): LogicalPage {
    return Math.max(0, ...this.list().map((entry) => (entry.map === map ? entry.page + 1 : 0)))
  }

  private list(): { map: MapId; page: LogicalPage; at: number }[] {
    const { entries } = this
    return Array.from({ length: entries.length / PENDING_BYTES }, (_, index) => {
      const at = index * PENDING_BYTES
      return { map: readUint32(entries, at + MAP_AT), page: readUint64(entries, at + LOGICAL_AT), at }
    })
  }

  /**
   * Writes dirty pages without the map nodes above them. Give the result to `adopt` once its root is durable. Undefined
   * if the root has no room for their entries, or the file none for the fold that must follow.
   */
  write(state: State, pages: readonly DirtyPage[], space: Space, writer: Writer): PendingWrite | undefined {
    const { reader, entries } = this
    if (entries.length / PENDING_BYTES + pages.length > MAX_ENTRIES) return undefined
    let { foldPages } = this
    for (const { map, page } of pages) {
      if (find(entries, entries.length, map, page) < 0) foldPages += this.pagesToFold(state, map, page)
    }
    if (!space.canSpare(pages.length + foldPages)) return undefined

    const next = new Uint8Array(entries.length + pages.length * PENDING_BYTES)
    let { length } = entries
    next.set(entries)
    const writePage = ({ map, page, frame }: DirtyPage): [Frame, PhysicalPage] => {
      const found = find(next, length, map, page)
      const at = found < 0 ? length : found
      if (found < 0) length += PENDING_BYTES
      writer.putData(reader.frames.bytes, frame * PAGE_BYTES, next, at)
      writeUint32(next, at + MAP_AT, map)
      writeUint64(next, at + LOGICAL_AT, page)
      return [frame, pageAt(next, at)]
    }
    const written = writer.batch({ dataPages: pages.length }, () => pages.map(writePage))
    return { entries: next.subarray(0, length), foldPages, written }
  }

  /** The map nodes above one page, and their mirrors. */
  private pagesToFold(state: State, map: MapId, page: LogicalPage): number {
    // Under a damaged map node the entry could never be folded, so its commit must fail now.
    this.reader.checkPath(state, map, page)
    const directoryHeight = Math.max(
      directoryIn(state, directoryOf(map))[HEIGHT_AT],
      heightFor(map % MAPS_PER_DIRECTORY),
    )
    const height = this.reader.topOf(state, map)[HEIGHT_AT]
    // A map that gains height gains two paths: to the page, and to its old top.
    return 2 * (directoryHeight + height + 2 * Math.max(0, heightFor(page) - height))
  }

  adopt({ entries, foldPages }: PendingWrite): void {
    this.entries = entries
    this.foldPages = foldPages
  }

  /** Returns the state with the entries in its map. An entry under a damaged map node is lost, like its neighbours. */
  fold(state: State, updater: Updater): State {
    const { reader, entries } = this
    const maps = new Map<MapId, Map<LogicalPage, number>>()
    for (const { map, page, at } of this.list()) {
      unlessDamaged(() => {
        reader.checkPath(state, map, page)
        maps.set(map, (maps.get(map) ?? new Map<LogicalPage, number>()).set(page, at))
      })
    }
    const changes = [...maps].map(([map, offsets]): MapChange => {
      const fill = (page: LogicalPage, node: Uint8Array, at: number): void => {
        node.fill(0, at, at + ENTRY_BYTES)
        copyBytes(entries, offsets.get(page) as number, node, at, MAP_AT)
      }
      return { map, pages: Float64Array.from(offsets.keys()).sort(), fill }
    })
    const folded = updater.apply(state, changes, 0)
    this.entries = NO_PENDING
    this.foldPages = 0
    return folded
  }
}
