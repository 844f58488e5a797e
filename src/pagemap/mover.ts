import { PAGE_BYTES } from '../base/bytes.js'
import type { PhysicalPage } from '../base/numbers.js'
import {
  directoriesIn,
  type Entry,
  ENTRY_BYTES,
  entryAt,
  FLAGS_AT,
  HEIGHT_AT,
  mirrorAt,
  pageAt,
  type State,
  withDirectory,
} from './entry.js'
import type { PageSet } from './page-set.js'
import type { Reader } from './reader.js'
import type { Writer } from './writer.js'

/** The physical pages that a compaction moves. */
export interface PagesToMove {
  /** Every page from here on. */
  readonly limit: PhysicalPage
  /** These too. Each gets a mirror. */
  readonly fragile?: PageSet
}

/**
 * Writes pages again in other places, along with the map nodes above them. A page that several states share is moved
 * once, and stays shared. Use it inside one `Writer.batch`.
 */
export class Mover {
  private readonly reader: Reader
  private readonly writer: Writer
  private readonly pages: PagesToMove
  /** By old page: the new entry, or null for a map node that stays. */
  private readonly moved: Map<PhysicalPage, Entry | null> = new Map()

  constructor(reader: Reader, writer: Writer, pages: PagesToMove) {
    this.reader = reader
    this.writer = writer
    this.pages = pages
  }

  moveState(state: State): State {
    return directoriesIn(state).reduce((next, top, directory) => withDirectory(next, directory, this.move(top)), state)
  }

  /** Returns the same entry if nothing under it has moved. */
  move(entry: Entry): Entry {
    if (entry[HEIGHT_AT] === 0 && !this.mustMove(entry, 0)) return entry
    const page = pageAt(entry, 0)
    if (!this.moved.has(page)) this.moved.set(page, this.rewrite(entry))
    const next = this.moved.get(page)?.slice()
    if (next === undefined) return entry
    next[FLAGS_AT] = entry[FLAGS_AT]
    return next
  }

  private isFragile(bytes: Uint8Array, at: number): boolean {
    return this.pages.fragile?.has(pageAt(bytes, at)) === true
  }

  private mustMove(bytes: Uint8Array, at: number): boolean {
    return Math.max(pageAt(bytes, at), mirrorAt(bytes, at)) >= this.pages.limit || this.isFragile(bytes, at)
  }

  private rewrite(entry: Entry): Entry | null {
    const { reader, writer } = this
    const bytes = new Uint8Array(PAGE_BYTES)
    reader.copyPage(entry, 0, bytes, 0)
    if (entry[HEIGHT_AT] === 0) {
      const next = new Uint8Array(ENTRY_BYTES)
      writer.putData(bytes, 0, next, 0, mirrorAt(entry, 0) !== 0 || this.isFragile(entry, 0))
      bytes.fill(0)
      return next
    }
    let changed = this.mustMove(entry, 0)
    for (let at = 0; at < PAGE_BYTES; at += ENTRY_BYTES) {
      if (bytes[at + HEIGHT_AT] === 0 && !this.mustMove(bytes, at)) continue
      const child = entryAt(bytes, at)
      const next = this.move(child)
      changed ||= next !== child
      bytes.set(next, at)
    }
    return changed ? writer.putNode(bytes, entry[HEIGHT_AT]) : null
  }
}
