import { copyBytes, equalBytes, PAGE_BYTES, writeUint32 } from '../base/bytes.js'
import { CHUNK_PAGES } from '../cipher/encrypted-pages.js'
import { PREFIX_BYTES, STAMP_BYTES } from '../cipher/page-cipher.js'
import type { Vault } from '../file/vault.js'
import { SEALED_RECORD_BYTES } from '../scm/layout.js'
import { LISTED_BYTES, MAX_LISTED } from '../transactions/root.js'
import { type Entry, ENTRY_BYTES, HEIGHT_AT, MIRROR_COUNTER_AT, MIRROR_PAGE_AT, PAGE_AT, pageAt } from './entry.js'
import type { Frames } from './frames.js'
import { shareBlock } from './mirrors.js'
import type { Space } from './space.js'

/** Taken at a time when the number of pages is not known beforehand. */
const REFILL_PAGES = 4
/** A mirror may have to pass over both neighbours of its page. */
const PASSED_OVER_PAGES = 2

/** Encrypts into free pages, and streams neighbours to the medium together. */
class Stream {
  /** The pages to use, from `used` on. */
  private pages: number[] = []
  private used: number = 0
  private readonly vault: Vault
  private readonly space: Space
  private records: Uint8Array = new Uint8Array(0)
  private waiting: number = 0

  constructor(vault: Vault, space: Space) {
    this.vault = vault
    this.space = space
  }

  reset(pages: number[]): void {
    this.pages = pages
    this.used = this.waiting = 0
  }

  /** Makes sure that the next page shares no block of the disk with `other`. */
  avoid(other: number): void {
    const { pages, used } = this
    for (let index = used; ; index++) {
      if (index === pages.length) this.space.take(1, pages)
      const page = pages[index]
      if (shareBlock(page, other)) continue
      pages[index] = pages[used]
      pages[used] = page
      return
    }
  }

  /** Leaves the page's stamp and number at the start of an entry. */
  put(plain: Uint8Array, start: number, entry: Uint8Array, at: number): void {
    if (this.used === this.pages.length) this.space.take(REFILL_PAGES, this.pages)
    if (this.records.length === 0) this.records = new Uint8Array(CHUNK_PAGES * SEALED_RECORD_BYTES)
    const page = this.pages[this.used]
    const follows = page === this.pages[this.used - 1] + 1 && this.vault.layout.adjacent(page - 1, 2) === 2
    if (!follows || this.waiting === CHUNK_PAGES) this.flush()
    const recordStart = this.waiting * SEALED_RECORD_BYTES
    this.vault.pages.cipher.encrypt(page, 1, plain, start, this.records, recordStart)
    copyBytes(this.records, recordStart, entry, at, STAMP_BYTES)
    writeUint32(entry, at + PAGE_AT, page)
    this.used++
    this.waiting++
  }

  flush(): void {
    if (this.waiting === 0) return
    const offset = this.vault.layout.pageOffset(this.pages[this.used - this.waiting])
    this.vault.device.streamFrom(offset, this.records, 0, this.waiting * SEALED_RECORD_BYTES)
    this.waiting = 0
  }
}

/** Writes new pages. They were free, so they need no Copy step; nothing refers to them until a root does. */
export class Writer {
  /** Pages encrypted. */
  written: number = 0
  private readonly space: Space
  private readonly frames: Frames
  private readonly first: Stream
  /** Takes the mirrors. */
  private readonly second: Stream
  private readonly mirror: Entry = new Uint8Array(ENTRY_BYTES)
  private readonly listed: Uint8Array = new Uint8Array(MAX_LISTED * LISTED_BYTES)
  private listedCount: number = 0
  /** The batch has room to mirror the pages of data that ask for it. */
  private mirrorsData: boolean = true
  private listedSince: number = 0

  constructor(vault: Vault, space: Space, frames: Frames) {
    this.space = space
    this.frames = frames
    this.first = new Stream(vault, space)
    this.second = new Stream(vault, space)
  }

  /**
   * Finds room for this many pages of data and nodes, and has `write` put them. Space is not collected meanwhile.
   * `dataMirrors` of the pages of data ask for a mirror; on a full disk they go without, so that deleting still works.
   */
  batch<T>(dataPages: number, nodes: number, write: () => T, dataMirrors: number = 0): T {
    const pages: number[] = []
    const needed = dataPages + 2 * nodes
    const spare = nodes > 0 ? PASSED_OVER_PAGES : 0
    this.mirrorsData = dataMirrors === 0 || this.space.tryEnsure(needed + spare + dataMirrors)
    this.space.ensure(needed + spare)
    this.space.take(this.mirrorsData ? needed + dataMirrors : needed, pages)
    this.second.reset(pages.splice(dataPages + nodes))
    this.first.reset(pages)
    try {
      const result = write()
      this.first.flush()
      this.second.flush()
      return result
    } catch (error) {
      this.forgetListed()
      throw error
    }
  }

  /** Writes a page of data, and the entry for it. */
  putData(plain: Uint8Array, start: number, entry: Uint8Array, at: number, mirrored: boolean = false): void {
    entry.fill(0, at, at + ENTRY_BYTES)
    this.first.put(plain, start, entry, at)
    this.list(entry, at)
    if (mirrored && this.mirrorsData) this.putMirror(plain, start, entry, at)
  }

  private putMirror(plain: Uint8Array, start: number, entry: Uint8Array, at: number): void {
    const { mirror } = this
    this.second.avoid(pageAt(entry, at))
    this.second.put(plain, start, mirror, 0)
    this.list(mirror, 0)
    // The entry has room for one prefix. Once in four billion pages it changes here, and the page goes unmirrored.
    if (equalBytes(entry, at, mirror, 0, PREFIX_BYTES)) {
      copyBytes(mirror, PAGE_AT, entry, at + MIRROR_PAGE_AT, 4)
      copyBytes(mirror, PREFIX_BYTES, entry, at + MIRROR_COUNTER_AT, 4)
    }
  }

  putNode(node: Uint8Array, height: number): Entry {
    const { frames } = this
    const entry = new Uint8Array(ENTRY_BYTES)
    this.putData(node, 0, entry, 0)
    this.putMirror(node, 0, entry, 0)
    entry[HEIGHT_AT] = height
    // The next commit starts from this node.
    const slot = frames.take()
    copyBytes(node, 0, frames.bytes, slot * PAGE_BYTES, PAGE_BYTES)
    frames.setPhysical(slot, pageAt(entry, 0))
    return entry
  }

  private list(entry: Uint8Array, at: number): void {
    if (this.listedCount === 0) this.listedSince = this.space.collections
    if (this.listedCount < MAX_LISTED) copyBytes(entry, at, this.listed, this.listedCount * LISTED_BYTES, LISTED_BYTES)
    this.listedCount++
    this.written++
  }

  /** Makes the next root do without a list: after a failure it would be wrong or incomplete. */
  forgetListed(): void {
    this.listedCount = MAX_LISTED + 1
  }

  /**
   * The pages written since the last call, for a root to list. Undefined when it cannot: there are too many, or some
   * may have been freed and written again.
   */
  takeListed(): Uint8Array | undefined {
    const count = this.listedCount
    this.listedCount = 0
    if (count > MAX_LISTED || (count > 0 && this.listedSince !== this.space.collections)) return undefined
    return this.listed.slice(0, count * LISTED_BYTES)
  }
}
