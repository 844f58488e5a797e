// Which physical pages are free. No free list is kept on the medium, and no references are counted. It works like a
// garbage collector instead: when the pages that are known to be free run out, the page maps of every state that is
// still needed are walked, and the rest is free. So a page cannot leak or be freed twice, and snapshots cost a commit
// nothing. A garbage collection reads one page in 128, and at least a sixteenth of the file is written between two of
// them.
import { PAGE_BYTES } from '../base/bytes.js'
import { hasCode, PagesealError, unlessDamaged } from '../base/errors.js'
import type { PhysicalPage } from '../base/numbers.js'
import type { Vault } from '../file/vault.js'
import type { Entry } from './entry.js'
import { PageSet } from './page-set.js'
import type { Reader } from './reader.js'
import { walkNewPages, walkPages } from './walk.js'

/** What must not be overwritten: all that lies under the tops, and `extents`. */
export interface HeldPages {
  readonly tops: readonly Entry[]
  /** Those that other handles have pinned. What cannot be read under one of these is not held. */
  readonly remoteTops: readonly Entry[]
  readonly extents: readonly Extent[]
}

/** Physical pages that lie side by side on the medium. */
export interface Extent {
  readonly first: PhysicalPage
  readonly count: number
}

/** The pages before it hold the roots. */
export const FIRST_DATA_PAGE = 4

/** The reserve: this many pages are kept free, so that deleting still works on a full disk. */
export const RESERVED_PAGES = 56
const MIN_GROWTH_PAGES = 64
/** A commit of up to this many pages looks for one free extent that holds them all. */
const SMALL_COMMIT_PAGES = 32
const EXTENTS_SEARCHED = 256
const MAX_GAP_PAGES = 7
const MAX_GAPS_SHARE = 0.1
const MIN_PAGES_FOR_GAPS = 16_384

export class Space {
  private readonly vault: Vault
  private readonly reader: Reader
  private readonly findHeld: () => HeldPages
  private free: PageSet
  /** How many free pages are promised to commits that are in the log. Nothing else may take them. */
  private promised: number = 0
  private mappedCount: number
  /** Allocation is next-fit, which finds long free extents. Those are cheaper to sync than scattered pages. */
  private cursor: PhysicalPage = 0
  private usesReserve: boolean = false
  private packs: boolean = false
  /** Another handle may have taken pages that count as free here. */
  private isStale: boolean = false
  /** The map nodes under which no page is free, as `reconcile` has found since the last garbage collection. */
  private readonly reconciled: Set<string> = new Set()
  /** The length of the file that `free` describes, in pages. */
  private knownPages: number

  /** `extents` are known to be free. A garbage collection calls `findHeld`. */
  constructor(reader: Reader, extents: readonly Extent[], findHeld: () => HeldPages) {
    this.vault = reader.vault
    this.reader = reader
    this.findHeld = findHeld
    this.free = new PageSet(0)
    for (const { first, count } of extents) this.free.addRange(first, Math.min(first + count, this.vault.pageCount))
    this.mappedCount = this.vault.pageCount - this.free.size
    this.knownPages = this.vault.pageCount
  }

  /** How many pages the page maps led to at the last garbage collection. Before the first, all that may be in use. */
  get mappedPages(): number {
    return this.mappedCount
  }

  get promisedPages(): number {
    return this.promised
  }

  promise(count: number): void {
    this.promised = count
  }

  /** Whether `ensure` would have nothing to do. */
  has(count: number): boolean {
    return this.free.size >= count + this.promised + RESERVED_PAGES
  }

  isFree(page: PhysicalPage): boolean {
    return !this.isStale && this.free.has(page)
  }

  /** Call it when another handle has written a root. */
  noteOtherWriter(): void {
    this.isStale = true
  }

  /** Takes out of the free pages those that others have used. That reads only the map nodes that are new. */
  reconcile(): void {
    const { free, knownPages } = this
    const { pageCount } = this.vault
    if (!this.isStale && pageCount === knownPages) return
    this.isStale = true
    free.addRange(knownPages, pageCount)
    for (let page = pageCount; page < knownPages; page++) free.delete(page)
    this.knownPages = pageCount
    let isSure = false
    try {
      isSure = free.size === 0 || unlessDamaged(() => this.claimHeldPages()) === true
    } finally {
      if (!isSure) this.setFree(new PageSet(0))
      this.isStale = false
    }
  }

  /** False if some could not be found. */
  private claimHeldPages(): boolean {
    const { reader, free, reconciled } = this
    const { tops, remoteTops, extents } = this.findHeld()
    const claim = (page: PhysicalPage): boolean => {
      free.delete(page)
      return true
    }
    for (const { first, count } of extents) for (let index = 0; index < count; index++) claim(first + index)
    if (!tops.every((top) => walkNewPages(reader, top, reconciled, claim))) return false
    for (const top of remoteTops) walkNewPages(reader, top, reconciled, claim)
    return true
  }

  private setFree(free: PageSet): void {
    this.free = free
    this.reconciled.clear()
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

  /**
   * Like `ensure`, for pages that the caller can do without: it never uses the reserve, and a full disk gives false.
   */
  tryEnsure(count: number): boolean {
    return this.has(count) || unlessDiskFull(this.vault, () => this.findFree(count + RESERVED_PAGES))
  }

  private findFree(count: number): void {
    const needed = count + this.promised
    if (this.free.size >= needed) return
    const isCollected = this.collectIfPossible()
    const inUse = this.vault.pageCount - this.free.size + needed
    const hasPlenty = (): boolean => this.free.size >= needed + (inUse >> 4)
    const grow = (): void => this.grow(needed, Math.max(inUse >> 3, MIN_GROWTH_PAGES))
    const gaps = isCollected && !this.packs ? this.takeGaps() : []
    if (gaps.length > 0 && !hasPlenty()) unlessDiskFull(this.vault, grow)
    if (hasPlenty()) return
    for (const { first, count } of gaps) this.free.addRange(first, first + count)
    if (!hasPlenty()) grow()
  }

  /**
   * In a large file, leaves the shortest free extents unused until the next garbage collection, by when many have
   * joined up. Each extent that is written costs a system call, and a block of the disk more than its pages take.
   */
  private takeGaps(): Extent[] {
    const { pageCount } = this.vault
    if (pageCount < MIN_PAGES_FOR_GAPS) return []
    const short = [...this.free.extents()].filter(({ count }) => count <= MAX_GAP_PAGES)
    const gaps: Extent[] = []
    let room = pageCount * MAX_GAPS_SHARE
    for (const gap of short.sort((a, b) => a.count - b.count)) {
      room -= gap.count
      if (room < 0) break
      gaps.push(gap)
      for (let index = 0; index < gap.count; index++) this.free.delete(gap.first + index)
    }
    return gaps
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
        this.knownPages = to
        return
      } catch (error) {
        if (slack === 0 || !isDiskFull(error, vault)) throw error
      }
    }
  }

  /** With a map node unreadable nobody knows what lay below it, so then nothing more is reused and the file grows. */
  collectIfPossible(): boolean {
    return unlessDamaged(() => this.collect()) !== undefined
  }

  /** Finds every free page. Returns those in use. */
  collect(): PageSet {
    const { pageCount } = this.vault
    const { tops, remoteTops, extents } = this.findHeld()
    const used = new PageSet(pageCount)
    for (const top of tops) walkPages(this.reader, top, (page) => used.add(page))
    this.mappedCount = used.size
    for (const page of this.findRemotePages(remoteTops, used)) used.add(page)
    for (const { first, count } of extents) used.addRange(first, Math.min(first + count, pageCount))
    this.setFree(new PageSet(pageCount))
    for (let page = FIRST_DATA_PAGE; page < pageCount; page++) if (!used.has(page)) this.free.add(page)
    return used
  }

  /**
   * A page under a late pin may hold something else by now. So a walk ends at one of `own`, and at no other by number.
   */
  private findRemotePages(tops: readonly Entry[], own: PageSet): PhysicalPage[] {
    const pages: PhysicalPage[] = []
    const seen = new Set<string>()
    const visit = (page: PhysicalPage): boolean => {
      const isNew = page < this.vault.pageCount && !own.has(page)
      if (isNew) pages.push(page)
      return isNew
    }
    for (const top of tops) walkNewPages(this.reader, top, seen, visit)
    return pages
  }

  /** Appends `count` free pages to `pages`, in as few extents as are easily had. It never collects or grows. */
  take(count: number, pages: PhysicalPage[]): void {
    if (this.free.size < count + this.promised) throw noFreePage()
    if (count <= SMALL_COMMIT_PAGES && !this.packs) this.seekExtent(count)
    for (; count > 0; count--) {
      const page = this.nextFree(this.cursor)
      this.free.delete(page)
      pages.push(page)
      this.cursor = page + 1
    }
  }

  /** Takes the lowest extent of `wanted` pages. Failing that it takes a shorter one, but none below `least`. */
  takeExtent(wanted: number, least: number): Extent {
    if (!this.tryEnsure(wanted)) {
      wanted = least
      this.ensure(least)
    }
    let extent = this.findExtent(wanted)
    if (extent.count < Math.max(least, wanted >> 2)) {
      unlessDiskFull(this.vault, () => this.grow(this.free.size + least, wanted))
      extent = this.findExtent(wanted)
    }
    if (extent.count < least) throw noFreePage()
    for (let index = 0; index < extent.count; index++) this.free.delete(extent.first + index)
    return extent
  }

  private findExtent(wanted: number): Extent {
    let longest: Extent = { first: 0, count: 0 }
    for (let first = this.free.next(0); first >= 0 && longest.count < wanted;) {
      const count = this.free.runAt(first, this.vault.layout.adjacent(first, wanted))
      if (count > longest.count) longest = { first, count }
      first = this.free.next(first + count)
    }
    return longest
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
    this.knownPages = pageCount
  }

  /** The longest `limit` free extents. */
  longestExtents(limit: number): Extent[] {
    const longest = (extents: Extent[]): Extent[] => extents.sort((a, b) => b.count - a.count).slice(0, limit)
    let extents: Extent[] = []
    for (const extent of this.free.extents()) {
      extents.push(extent)
      if (extents.length > 16 * limit) extents = longest(extents)
    }
    return longest(extents)
  }
}

/** Whether an error is a full disk that the handle can go on from. One that a sync has met ends the handle. */
export function isDiskFull(error: unknown, { device }: Vault): boolean {
  return hasCode(error, 'NO_SPACE') && device.failure === undefined
}

/** Returns false if `write` found the disk full. */
export function unlessDiskFull(vault: Vault, write: () => void): boolean {
  try {
    write()
    return true
  } catch (error) {
    if (!isDiskFull(error, vault)) throw error
    return false
  }
}

/** The same, or if it met damage. For work that the file can do without. */
export function ifPossible(vault: Vault, write: () => void): boolean {
  return unlessDamaged(() => unlessDiskFull(vault, write)) === true
}

function noFreePage(): PagesealError {
  return new PagesealError('NO_SPACE', 'The file has no free page; free some disk space')
}
