import { hash } from 'node:crypto'
import { asBuffer, PAGE_BYTES } from '../../base/bytes.js'

const SLAB_BYTES = 32 * PAGE_BYTES
let slab = new ArrayBuffer(SLAB_BYTES)
let slabUsed = 0

/** Zeroed, word-aligned bytes. They are cut from a slab because an ArrayBuffer each would cost more than the copy. */
export function allocate(length: number): Uint8Array {
  if (length <= 64 || length > SLAB_BYTES / 4) return new Uint8Array(length)
  if (slabUsed + length > SLAB_BYTES) {
    slab = new ArrayBuffer(SLAB_BYTES)
    slabUsed = 0
  }
  const bytes = new Uint8Array(slab, slabUsed, length)
  slabUsed += (length + 7) & ~7
  return bytes
}

/** One page of an image. Only the image that owns it may change it. Any other page is constant, so images share it. */
export class Page {
  readonly bytes: Uint8Array = allocate(PAGE_BYTES)
  readonly owner: object | undefined
  private cachedWords: Int32Array | undefined = undefined
  private cachedDigest: string | undefined = undefined
  /** The keys of the markers that this page is known not to contain. */
  private lacks: Set<string> | undefined = undefined

  constructor(from?: Page, owner?: object) {
    if (from) this.bytes.set(from.bytes)
    this.owner = owner
  }

  get words(): Int32Array {
    this.cachedWords ??= new Int32Array(this.bytes.buffer, this.bytes.byteOffset, PAGE_BYTES / 4)
    return this.cachedWords
  }

  /** SHA-256, a byte per character. */
  get digest(): string {
    this.cachedDigest ??= hash('sha256', this.bytes, 'binary')
    return this.cachedDigest
  }

  get isZero(): boolean {
    return this.digest === ZERO_PAGE.digest
  }

  holds(bytes: Uint8Array, start: number): boolean {
    if (bytes[0] !== this.bytes[start]) return false
    return Buffer.compare(this.bytes.subarray(start, start + bytes.length), bytes) === 0
  }

  /** The owner calls this when it writes. */
  forgetCaches(): void {
    this.cachedDigest = undefined
    this.lacks = undefined
  }

  /** `key` is the marker as a string. A miss is cached under it, so a page that many images share is searched once. */
  indexOf(marker: Uint8Array, key: string): number {
    if (this.lacks?.has(key)) return -1
    const found = asBuffer(this.bytes).indexOf(marker)
    if (found < 0) {
      this.lacks ??= new Set()
      this.lacks.add(key)
    }
    return found
  }

  /** A copy that is zero from `offset` on. */
  truncated(offset: number): Page {
    const page = new Page(this)
    page.bytes.fill(0, offset)
    return page
  }
}

export const ZERO_PAGE: Page = new Page()
