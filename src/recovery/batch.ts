import type { PhysicalPage } from '../base/numbers.js'
import type { Layout } from '../scm/layout.js'

/** Pages that go through the protocol together and share its fences. */
export class Batch {
  readonly pages: Int32Array
  private readonly layout: Layout
  private length: number = 0

  constructor(layout: Layout) {
    this.layout = layout
    this.pages = new Int32Array(layout.runPages)
  }

  /** How many of `pages` are in use. */
  get count(): number {
    return this.length
  }

  clear(): void {
    this.length = 0
  }

  add(page: PhysicalPage): void {
    this.pages[this.length++] = page
  }

  setRun(firstPage: PhysicalPage, count: number): void {
    this.clear()
    for (let index = 0; index < count; index++) this.add(firstPage + index)
  }

  /** Puts the pages in order, so that neighbours form runs. */
  sort(): void {
    if (!this.isAscending()) this.pages.subarray(0, this.count).sort()
  }

  /** Whether each page is greater than the one before, so that none occurs twice. */
  isAscending(): boolean {
    const { pages, count } = this
    for (let index = 1; index < count; index++) if (pages[index] <= pages[index - 1]) return false
    return true
  }

  /** How many pages from `index` on lie side by side on the medium, up to `limit`. */
  runAt(index: number, limit: number = this.count): number {
    const { pages } = this
    const most = this.layout.adjacent(pages[index], Math.min(limit, this.count - index))
    let length = 1
    while (length < most && pages[index + length] === pages[index] + length) length++
    return length
  }
}
