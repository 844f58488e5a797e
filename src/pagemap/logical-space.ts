import type { LogicalPage } from '../base/numbers.js'

/** Each request pays for this many tries. So about one page in this many of a map is in use, or more. */
const TRIES_PER_REQUEST = 16
const FIRST_CREDIT = 512

/**
 * Gives out the unused logical pages of one map. Nothing records which those are, so a hand goes round the map to
 * find them. Its search is bounded, and where it finds nothing the map grows at its end.
 */
export class LogicalSpace {
  private readonly isUsed: (page: LogicalPage) => boolean
  /** No page from here on is in use. */
  private limit: LogicalPage
  private hand: LogicalPage
  /** How many places the hand may try. */
  private credit: number = FIRST_CREDIT

  /** The hand starts at the `share` of the map, from 0 to 1, so that short opens do not all search the same part. */
  constructor(limit: LogicalPage, share: number, isUsed: (page: LogicalPage) => boolean) {
    this.isUsed = isUsed
    this.limit = Math.max(1, limit)
    this.hand = Math.max(1, Math.floor(limit * share))
  }

  /** Notes a page that is in use. */
  noteUse(page: LogicalPage): void {
    this.limit = Math.max(this.limit, page + 1)
  }

  /** Sets the hand to the start, with credit for one whole round. */
  restart(): void {
    this.hand = 1
    this.credit = this.limit
  }

  /** As `allocate` of `PageEditor`. */
  allocate(count: number, preferred: LogicalPage = 0): LogicalPage {
    return preferred > 0 && this.lastUsedIn(preferred, count) < 0 ? preferred : this.search(count)
  }

  private search(count: number): LogicalPage {
    this.credit = Math.min(this.credit + TRIES_PER_REQUEST, this.limit)
    while (this.credit > 0) {
      if (this.hand >= this.limit) this.hand = 1
      const first = this.hand
      const used = this.lastUsedIn(first, count)
      this.credit--
      this.hand = used < 0 ? first + count : used + 1
      if (used < 0) return first
    }
    return this.limit
  }

  /** The last of `count` pages that is in use, or -1. No place that starts before it can do either. */
  private lastUsedIn(first: LogicalPage, count: number): LogicalPage {
    for (let page = Math.min(first + count, this.limit) - 1; page >= first; page--) if (this.isUsed(page)) return page
    return -1
  }
}
