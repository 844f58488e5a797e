/** A set of pages of the file, one bit each. */
export class PageSet {
  size: number = 0
  private words: Int32Array

  constructor(pageCount: number) {
    this.words = new Int32Array((pageCount >> 5) + 1)
  }

  /** Pages past the end are not in the set. */
  has(page: number): boolean {
    return (this.words[page >> 5] & (1 << page)) !== 0
  }

  add(page: number): void {
    if (page >> 5 >= this.words.length) {
      const words = new Int32Array(Math.max((page >> 5) + 1, 2 * this.words.length))
      words.set(this.words)
      this.words = words
    }
    if (this.has(page)) return
    this.words[page >> 5] |= 1 << page
    this.size++
  }

  addRange(from: number, to: number): void {
    for (let page = to - 1; page >= from; page--) this.add(page)
  }

  delete(page: number): void {
    if (!this.has(page)) return
    this.words[page >> 5] &= ~(1 << page)
    this.size--
  }

  /** The first member from `page` on, or -1. */
  next(page: number): number {
    const { words } = this
    for (let index = page >> 5, mask = -1 << page; index < words.length; index++, mask = -1) {
      const word = words[index] & mask
      if (word !== 0) return index * 32 + 31 - Math.clz32(word & -word)
    }
    return -1
  }

  /** One more than the highest member. */
  get end(): number {
    const index = this.words.findLastIndex((word) => word !== 0)
    return index < 0 ? 0 : index * 32 + 32 - Math.clz32(this.words[index])
  }

  /** How many members follow each other from `page` on, up to `limit`. */
  runAt(page: number, limit: number): number {
    let length = 0
    while (length < limit && this.has(page + length)) length++
    return length
  }
}
