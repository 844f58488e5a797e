import { asBuffer, PAGE_BYTES } from '../../base/bytes.js'
import { Page, ZERO_PAGE } from './page.js'
import { digestWord, scramble } from './random.js'

const GROUP_PAGES = 64

interface Group {
  readonly owner: object
  readonly pages: (Page | undefined)[]
  /** This group's term of the image's hash. */
  sum: Int32Array | undefined
  /** The markers that `indexOf` has searched this group for and not found. */
  lacks: Set<string> | undefined
}

/** The bytes of a medium: a sparse, copy-on-write table of pages in two levels. */
export class Image {
  size: number
  private readonly groups: (Group | undefined)[]
  /** Groups and pages that carry this token belong to no other image, and may be changed in place. */
  private token: object = {}

  constructor(size: number, groups: (Group | undefined)[] = []) {
    this.size = size
    this.groups = groups
  }

  fork(): Image {
    this.token = {}
    return new Image(this.size, this.groups.slice())
  }

  page(number: number): Page {
    return this.groups[Math.floor(number / GROUP_PAGES)]?.pages[number % GROUP_PAGES] ?? ZERO_PAGE
  }

  /** Shares `page` without copying it, so nobody may change it afterwards. */
  setPage(number: number, page: Page): void {
    this.ownGroup(number).pages[number % GROUP_PAGES] = page === ZERO_PAGE ? undefined : page
  }

  read(offset: number, length: number): Uint8Array {
    const bytes = new Uint8Array(length)
    for (let done = 0; done < length;) {
      const start = (offset + done) % PAGE_BYTES
      const count = Math.min(length - done, PAGE_BYTES - start)
      const page = this.page((offset + done - start) / PAGE_BYTES)
      if (page !== ZERO_PAGE) bytes.set(page.bytes.subarray(start, start + count), done)
      done += count
    }
    return bytes
  }

  write(offset: number, bytes: Uint8Array): void {
    for (let done = 0; done < bytes.length;) {
      const start = (offset + done) % PAGE_BYTES
      const count = Math.min(bytes.length - done, PAGE_BYTES - start)
      const number = (offset + done - start) / PAGE_BYTES
      const part = count === bytes.length ? bytes : bytes.subarray(done, done + count)
      done += count
      // Recovery often rewrites the bytes that are there. Skipping those keeps the page shared and its digest cached.
      if (this.page(number).holds(part, start)) continue
      const { pages } = this.ownGroup(number)
      let page = pages[number % GROUP_PAGES]
      if (page?.owner === this.token) {
        page.forgetCaches()
      } else {
        page = new Page(count === PAGE_BYTES ? undefined : page, this.token)
        pages[number % GROUP_PAGES] = page
      }
      page.bytes.set(part, start)
    }
  }

  /** Sets the length and zeroes whatever lies past it. */
  resize(size: number): void {
    this.size = size
    const last = Math.floor(size / PAGE_BYTES)
    for (const number of this.writtenPages(last)) {
      const keptBytes = number === last ? size % PAGE_BYTES : 0
      this.setPage(number, keptBytes > 0 ? this.page(number).truncated(keptBytes) : ZERO_PAGE)
    }
  }

  /** The numbers of the pages from `first` on that may hold something other than zeros, in order. */
  writtenPages(first: number = 0): number[] {
    const numbers: number[] = []
    for (let index = Math.floor(first / GROUP_PAGES); index < this.groups.length; index++) {
      const pages = this.groups[index]?.pages
      for (let inGroup = 0; pages && inGroup < GROUP_PAGES; inGroup++) {
        if (pages[inGroup] && index * GROUP_PAGES + inGroup >= first) numbers.push(index * GROUP_PAGES + inGroup)
      }
    }
    return numbers
  }

  /** The marker is at most a page long and does not start with a zero, so it starts in a written page. */
  indexOf(bytes: Uint8Array): number {
    const marker = asBuffer(bytes)
    const key = marker.toString('latin1')
    for (let index = 0; index < this.groups.length; index++) {
      const group = this.groups[index]
      if (!group) continue
      // A marker that starts in the last page may end in another group, so that page is searched every time.
      for (let inGroup = group.lacks?.has(key) ? GROUP_PAGES - 1 : 0; inGroup < GROUP_PAGES; inGroup++) {
        const offset = group.pages[inGroup] ? this.indexFromPage(index * GROUP_PAGES + inGroup, marker, key) : -1
        if (offset >= 0) return offset + marker.length <= this.size ? offset : -1
      }
      group.lacks ??= new Set()
      group.lacks.add(key)
    }
    return -1
  }

  private indexFromPage(number: number, marker: Buffer, key: string): number {
    const page = this.page(number)
    const base = number * PAGE_BYTES
    const found = page.indexOf(marker, key)
    if (found >= 0) return base + found
    for (let at = PAGE_BYTES - marker.length + 1; at < PAGE_BYTES; at++) {
      if (page.bytes[at] === marker[0] && marker.equals(this.read(base + at, marker.length))) return base + at
    }
    return -1
  }

  /**
   * Identifies the contents by their length and a 128-bit hash. The hash is a sum with a term for each page, so only
   * the groups that changed are summed again.
   */
  key(): string {
    const total = new Int32Array(4)
    for (let index = 0; index < this.groups.length; index++) {
      const group = this.groups[index]
      if (!group) continue
      group.sum ??= sumOf(group.pages, index * GROUP_PAGES)
      for (let word = 0; word < 4; word++) total[word] += group.sum[word]
    }
    return `${this.size},${total.join()}`
  }

  /** The digests of the pages that a range touches. */
  fingerprint(offset: number, length: number): string {
    let digests = `${offset},${Math.min(length, this.size - offset)},`
    for (let number = Math.floor(offset / PAGE_BYTES); number * PAGE_BYTES < offset + length; number++) {
      digests += this.page(number).digest
    }
    return digests
  }

  private ownGroup(pageNumber: number): Group {
    const index = Math.floor(pageNumber / GROUP_PAGES)
    let group = this.groups[index]
    if (group?.owner !== this.token) {
      const pages = group?.pages.slice() ?? new Array<Page | undefined>(GROUP_PAGES).fill(undefined)
      group = { owner: this.token, pages, sum: undefined, lacks: undefined }
      this.groups[index] = group
    }
    group.sum = undefined
    group.lacks = undefined
    return group
  }
}

function sumOf(pages: readonly (Page | undefined)[], first: number): Int32Array {
  const sum = new Int32Array(4)
  for (let inGroup = 0; inGroup < GROUP_PAGES; inGroup++) {
    const page = pages[inGroup]
    if (!page || page.isZero) continue
    const { digest } = page
    for (let word = 0; word < 4; word++) {
      sum[word] += scramble(scramble(digestWord(digest, word) + first + inGroup) ^ digestWord(digest, word + 4))
    }
  }
  return sum
}
