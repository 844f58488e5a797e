import type { LogicalPage } from '../base/numbers.js'

/**
 * For each page that is asked for, this many are looked at. So about one page in this many of a map is in use, or more.
 */
const SEARCHED_PER_PAGE = 16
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
  /** How many pages the hand may look at. */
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
    return preferred > 0 && this.unusedFrom(preferred, count) === count ? preferred : this.search(count)
  }

  private search(count: number): LogicalPage {
    this.credit = Math.min(this.credit + count * SEARCHED_PER_PAGE, this.limit)
    while (this.credit > 0) {
      if (this.hand >= this.limit) this.hand = 1
      const first = this.hand
      const unused = this.unusedFrom(first, count)
      this.credit -= unused + 1
      this.hand += Math.min(count, unused + 1)
      if (unused === count) return first
    }
    return this.limit
  }

  /** How many unused pages follow each other, up to `count`. */
  private unusedFrom(first: LogicalPage, count: number): number {
    for (let index = 0; index < count && first + index < this.limit; index++) {
      if (this.isUsed(first + index)) return index
    }
    return count
  }
}
