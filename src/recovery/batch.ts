import type { Layout } from '../scm/layout.js'

/** Pages that go through the protocol together and share its fences. */
export class Batch {
  readonly pages: Int32Array
  count: number = 0
  private readonly layout: Layout

  constructor(layout: Layout) {
    this.layout = layout
    this.pages = new Int32Array(layout.runPages)
  }

  add(page: number): void {
    this.pages[this.count++] = page
  }

  setRun(firstPage: number, count: number): void {
    for (this.count = 0; this.count < count;) this.add(firstPage + this.count)
  }

  /** Puts the pages in order, so that neighbours form runs. */
  sort(): void {
    const { pages, count } = this
    for (let index = 1; index < count; index++) {
      if (pages[index] < pages[index - 1]) return void pages.subarray(0, count).sort()
    }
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
