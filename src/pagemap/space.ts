// Which pages of the file are free. No free list is kept on the medium and nothing is counted: when the pages that
// are known to be free run out, the page maps of every version that matters are walked, and the rest is free. So a
// page cannot leak or be freed twice, and snapshots cost a commit nothing. The walk reads one page in 128, and is
// paid for by at least an eighth of the file's worth of writes.
import { PAGE_BYTES } from '../base/bytes.js'
import { hasCode, PagesealError, unlessDamaged } from '../base/errors.js'
import type { Vault } from '../file/vault.js'
import { FIRST_DATA_PAGE } from '../transactions/root.js'
import type { Entry } from './entry.js'
import { PageSet } from './page-set.js'
import type { Reader } from './reader.js'
import { walkPages } from './walk.js'

/** Everything that must not be overwritten. */
export interface Holdings {
  readonly tops: readonly Entry[]
  readonly pages: readonly number[]
}

/** Kept back on a full disk, so that deleting still works. */
export const RESERVED_PAGES = 32
const MIN_GROWTH_PAGES = 64
/** A commit of up to this many pages looks for one extent, among this many. */
const SMALL_COMMIT_PAGES = 32
const EXTENTS_SEARCHED = 256

export class Space {
  /** Lets the change that is under way use the reserve. */
  freesSpace: boolean = false
  /** Walks of the page maps. */
  collections: number = 0
  private readonly vault: Vault
  private readonly reader: Reader
  private readonly holdings: () => Holdings
  private free: PageSet
  /** Pages are given out in a circle, so that those ahead have had the longest to fall free side by side. */
  private cursor: number = 0
  private packing: boolean = false

  /** `extents` are pairs of a first page and a count that are known to be free. */
  constructor(reader: Reader, extents: readonly number[], holdings: () => Holdings) {
    this.vault = reader.vault
    this.reader = reader
    this.holdings = holdings
    this.free = new PageSet(0)
    for (let index = 0; index < extents.length; index += 2) {
      this.free.addRange(extents[index], Math.min(extents[index] + extents[index + 1], this.vault.pageCount))
    }
  }

  isFree(page: number): boolean {
    return this.free.has(page)
  }

  /** Makes sure that `count` pages are free. Pages taken earlier must be among the holdings by now. */
  ensure(count: number): void {
    this.findFree(count + (this.freesSpace ? 0 : RESERVED_PAGES))
  }

  private findFree(needed: number): void {
    if (this.free.size >= needed) return
    // With a node unreadable nobody knows what lay below it, so nothing is reused and the file grows.
    unlessDamaged(() => this.collect())
    const inUse = this.vault.pageCount - this.free.size + needed
    if (this.free.size < needed + (inUse >> 3)) this.grow(needed, Math.max(inUse >> 2, MIN_GROWTH_PAGES))
  }

  /** Like `ensure`, for pages that the caller can do without: it never uses the reserve, and a full disk gives false. */
  tryEnsure(count: number): boolean {
    try {
      this.findFree(count + RESERVED_PAGES)
      return true
    } catch (error) {
      if (!hasCode(error, 'NO_SPACE') || this.vault.device.failure !== undefined) throw error
      return false
    }
  }

  /** Whether this many pages are free beside the reserve, or can be within the file's usual slack. */
  canSpare(count: number): boolean {
    if (count > Math.max(SMALL_COMMIT_PAGES, this.vault.pageCount >> 4)) return false
    return this.freesSpace ? this.free.size >= count + RESERVED_PAGES : this.tryEnsure(count)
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
        return free.addRange(from, to)
      } catch (error) {
        if (!hasCode(error, 'NO_SPACE') || slack === 0 || vault.device.failure !== undefined) throw error
      }
    }
  }

  /** Finds every free page. Returns those in use. */
  collect(): PageSet {
    const { pageCount } = this.vault
    const { tops, pages } = this.holdings()
    const used = new PageSet(pageCount)
    const visit = (page: number): boolean => !used.has(page) && (used.add(page), true)
    for (const top of tops) walkPages(this.reader, top, visit)
    pages.forEach(visit)
    this.free = new PageSet(pageCount)
    for (let page = FIRST_DATA_PAGE; page < pageCount; page++) if (!used.has(page)) this.free.add(page)
    this.collections++
    return used
  }

  /** Has `write` take the lowest free pages, however scattered. */
  pack(write: () => void): void {
    this.cursor = 0
    this.packing = true
    try {
      write()
    } finally {
      this.packing = false
    }
  }

  /** Appends `count` free pages to `pages`, in as few extents as are easily had. It never collects or grows. */
  take(count: number, pages: number[]): void {
    const { free, reader } = this
    if (free.size < count) throw new PagesealError('NO_SPACE', 'The file has no free page; free some disk space')
    if (count <= SMALL_COMMIT_PAGES && !this.packing) this.seekExtent(count)
    for (; count > 0; count--) {
      const page = this.nextFree(this.cursor)
      free.delete(page)
      pages.push(page)
      this.cursor = page + 1
      const stale = reader.frames.find(page)
      if (stale >= 0) reader.frames.release(stale)
    }
  }

  private nextFree(from: number): number {
    const page = this.free.next(from)
    return page >= 0 ? page : this.free.next(0)
  }

  /** Each separate extent adds about a tenth to the time of a small commit's sync. */
  private seekExtent(count: number): void {
    for (let tries = 0, from = this.cursor; tries < EXTENTS_SEARCHED && count > 0; tries++) {
      const page = this.nextFree(from)
      const run = this.free.runAt(page, count)
      if (run === count) return void (this.cursor = page)
      from = page + run
    }
  }

  /** Forgets the pages from `pageCount` on, which are free, and cuts them off the file. */
  shrink(pageCount: number): void {
    for (let page = pageCount; page < this.vault.pageCount; page++) this.free.delete(page)
    this.vault.shrink(pageCount)
  }

  /** The longest `limit` free extents, as the constructor takes them. */
  longestExtents(limit: number): number[] {
    let extents: [number, number][] = []
    const keepLongest = (): void => void (extents = extents.sort((a, b) => b[1] - a[1]).slice(0, limit))
    for (let page = 0, run; (page = this.free.next(page)) >= 0; page += run) {
      extents.push([page, (run = this.free.runAt(page, Infinity))])
      if (extents.length > 16 * limit) keepLongest()
    }
    keepLongest()
    return extents.flat()
  }
}
