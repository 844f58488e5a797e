// Which physical pages are free. No free list is kept on the medium, and no references are counted. It works like a
// garbage collector instead: when the pages that are known to be free run out, the page maps of every state that is
// still needed are walked, and the rest is free. So a page cannot leak or be freed twice, and snapshots cost a commit
// nothing. A garbage collection reads one page in 128, and at least an eighth of the file is written between two of them.
import { PAGE_BYTES } from '../base/bytes.js'
import { hasCode, PagesealError, unlessDamaged } from '../base/errors.js'
import type { PhysicalPage } from '../base/numbers.js'
import type { Vault } from '../file/vault.js'
import type { Entry } from './entry.js'
import { PageSet } from './page-set.js'
import type { Reader } from './reader.js'
import { walkPages } from './walk.js'

/** What must not be overwritten: all that lies under `tops`, and `pages`. */
export interface HeldPages {
  readonly tops: readonly Entry[]
  readonly pages: readonly PhysicalPage[]
}

/** The pages before it hold the roots. */
export const FIRST_DATA_PAGE = 4

/** The reserve: this many pages are kept free, so that deleting still works on a full disk. */
export const RESERVED_PAGES = 32
const MIN_GROWTH_PAGES = 64
/** A commit of up to this many pages looks for one free extent that holds them all. */
const SMALL_COMMIT_PAGES = 32
const EXTENTS_SEARCHED = 256

export class Space {
  private readonly vault: Vault
  private readonly reader: Reader
  private readonly findHeld: () => HeldPages
  private free: PageSet
  private garbageCollectionCount: number = 0
  /** Allocation is next-fit, which finds long free extents. Those are cheaper to sync than scattered pages. */
  private cursor: PhysicalPage = 0
  private usesReserve: boolean = false
  private packs: boolean = false

  /** `extents` are pairs of a first page and a count that are known to be free. A garbage collection calls `findHeld`. */
  constructor(reader: Reader, extents: readonly number[], findHeld: () => HeldPages) {
    this.vault = reader.vault
    this.reader = reader
    this.findHeld = findHeld
    this.free = new PageSet(0)
    for (let index = 0; index < extents.length; index += 2) {
      this.free.addRange(extents[index], Math.min(extents[index] + extents[index + 1], this.vault.pageCount))
    }
  }

  /** How many there have been. */
  get garbageCollections(): number {
    return this.garbageCollectionCount
  }

  isFree(page: PhysicalPage): boolean {
    return this.free.has(page)
  }

  /** Runs `write`, which may use the reserve if `allowed`. */
  withReserve<T>(allowed: boolean, write: () => T): T {
    const before = this.usesReserve
    this.usesReserve = allowed
    try {
      return write()
    } finally {
      this.usesReserve = before
    }
  }

  /** Runs `write`, which gets the lowest free pages however scattered they are. */
  packed(write: () => void): void {
    this.cursor = 0
    this.packs = true
    try {
      write()
    } finally {
      this.packs = false
    }
  }

  /** Makes sure that `count` pages are free. It may collect, so pages that were taken earlier must be held by now. */
  ensure(count: number): void {
    this.findFree(count + (this.usesReserve ? 0 : RESERVED_PAGES))
  }

  /** Like `ensure`, for pages that the caller can do without: it never uses the reserve, and a full disk gives false. */
  tryEnsure(count: number): boolean {
    try {
      this.findFree(count + RESERVED_PAGES)
      return true
    } catch (error) {
      if (!isDiskFull(error, this.vault)) throw error
      return false
    }
  }

  /** Like `tryEnsure`, but also false where the file would have to grow by more than its usual slack. */
  canSpare(count: number): boolean {
    if (count > Math.max(SMALL_COMMIT_PAGES, this.vault.pageCount >> 4)) return false
    // A deletion on a full disk should not try to grow the file each time.
    return this.usesReserve ? this.free.size >= count + RESERVED_PAGES : this.tryEnsure(count)
  }

  private findFree(needed: number): void {
    if (this.free.size >= needed) return
    // With a map node unreadable nobody knows what lay below it, so nothing is reused and the file grows.
    unlessDamaged(() => this.collect())
    const inUse = this.vault.pageCount - this.free.size + needed
    if (this.free.size < needed + (inUse >> 3)) this.grow(needed, Math.max(inUse >> 2, MIN_GROWTH_PAGES))
  }

  /** Takes less slack, or none, where the disk has no room for it. */
  private grow(needed: number, slack: number): void {
    const { vault, free } = this
    for (; ; slack >>= 2) {
      const from = vault.pageCount
      const to = from + needed + slack - free.size
      if (to <= from) return
      try {
        if (to > vault.layout.maxPages) throw new PagesealError('NO_SPACE', 'The file has reached its limit of 1 TiB')
        vault.grow(to * PAGE_BYTES, false)
        free.addRange(from, to)
        return
      } catch (error) {
        if (slack === 0 || !isDiskFull(error, vault)) throw error
      }
    }
  }

  /** Finds every free page. Returns those in use. */
  collect(): PageSet {
    const { pageCount } = this.vault
    const { tops, pages } = this.findHeld()
    const used = new PageSet(pageCount)
    // Version 0.1.0 does not know that pages of data have mirrors, and may have reused such a mirror for a map node.
    // The walk would skip that node if its page were in the set already, so mirrors are added last.
    const mirrors: PhysicalPage[] = []
    for (const top of tops)
      walkPages(
        this.reader,
        top,
        (page) => used.add(page),
        (page) => mirrors.push(page),
      )
    for (const page of [...mirrors, ...pages]) used.add(page)
    this.free = new PageSet(pageCount)
    for (let page = FIRST_DATA_PAGE; page < pageCount; page++) if (!used.has(page)) this.free.add(page)
    this.garbageCollectionCount++
    return used
  }

  /** Appends `count` free pages to `pages`, in as few extents as are easily had. It never collects or grows. */
  take(count: number, pages: PhysicalPage[]): void {
    const { free, reader } = this
    if (free.size < count) throw new PagesealError('NO_SPACE', 'The file has no free page; free some disk space')
    if (count <= SMALL_COMMIT_PAGES && !this.packs) this.seekExtent(count)
    for (; count > 0; count--) {
      const page = this.nextFree(this.cursor)
      free.delete(page)
      pages.push(page)
      this.cursor = page + 1
      // Frames are found by page alone, so one that holds the page's former contents must go.
      const stale = reader.frames.find(page)
      if (stale >= 0) reader.frames.release(stale)
    }
  }

  private nextFree(from: PhysicalPage): PhysicalPage {
    const page = this.free.next(from)
    return page >= 0 ? page : this.free.next(0)
  }

  /** Moves the cursor to `count` free pages in a row, if some are near. Each further extent adds a tenth to a sync. */
  private seekExtent(count: number): void {
    for (let tries = 0, from = this.cursor; tries < EXTENTS_SEARCHED && count > 0; tries++) {
      const page = this.nextFree(from)
      const run = this.free.runAt(page, count)
      if (run === count) {
        this.cursor = page
        return
      }
      from = page + run
    }
  }

  /** Cuts the pages from `pageCount` on off the file. They must be free. */
  shrink(pageCount: number): void {
    for (let page = pageCount; page < this.vault.pageCount; page++) this.free.delete(page)
    this.vault.shrink(pageCount)
  }

  /** The longest `limit` free extents, as the constructor takes them. */
  longestExtents(limit: number): number[] {
    const longest = (extents: number[][]): number[][] => extents.sort((a, b) => b[1] - a[1]).slice(0, limit)
    let extents: number[][] = []
    for (let page = this.free.next(0); page >= 0;) {
      const run = this.free.runAt(page, Infinity)
      extents.push([page, run])
      if (extents.length > 16 * limit) extents = longest(extents)
      page = this.free.next(page + run)
    }
    return longest(extents).flat()
  }
}

/** Whether an error is a full disk that the handle can go on from. One that a sync has met ends the handle. */
export function isDiskFull(error: unknown, { device }: Vault): boolean {
  return hasCode(error, 'NO_SPACE') && device.failure === undefined
}
