import { allocate, allocateFrames, asBuffer } from '../base/bytes.js'

/** The memory of a table. It survives structured cloning when it is shared. */
export interface TableMemory {
  readonly capacity: number
  readonly slots: ArrayBufferLike
  readonly pages: ArrayBufferLike
  /** Empty for an in-place region, whose plaintext lies on the medium. Not an array, which would print its bytes. */
  readonly frames: { readonly buffer: ArrayBufferLike; readonly byteOffset: number; readonly length: number }
}

/** Bits of `usage`: used since the clock hand passed, and since the timer did. */
export const REFERENCED = 1
export const RECENT = 2

/**
 * Which pages are plaintext. Each takes one of `capacity` slots, and so `maxPlaintextBytes` is a hard bound.
 *
 * A page is claimed (`pageOf`) before it is published (`slotOf`), and unpublished before its slot is freed. So
 * whenever a thread dies, `pageOf` still leads to everything that it was working on.
 */
export class PageTable {
  readonly memory: TableMemory
  readonly capacity: number
  readonly frames: Uint8Array
  /** By slot: the page plus one, or zero when the slot is free. */
  readonly pageOf: Int32Array
  /** By slot: a bit for each lane that has pinned it. */
  readonly pins: Int32Array
  readonly usage: Uint8Array
  /** By slot: 1 when it holds writes that are not durable. A Buffer, for its fast `indexOf`. */
  readonly dirty: Buffer
  /** By page: the slot plus one, or zero. */
  slotOf: Int32Array

  constructor(memory: TableMemory) {
    const { capacity, slots, frames } = memory
    this.memory = memory
    this.capacity = capacity
    this.frames = new Uint8Array(frames.buffer, frames.byteOffset, frames.length)
    this.pageOf = new Int32Array(slots, 0, capacity)
    this.pins = new Int32Array(slots, capacity * 4, capacity)
    this.usage = new Uint8Array(slots, capacity * 8, capacity)
    this.dirty = asBuffer(new Uint8Array(slots, capacity * 9, capacity))
    this.slotOf = new Int32Array(memory.pages, 0, memory.pages.byteLength / 4)
  }

  /** A table for one thread, or with `maxPages` one that threads can share while the region grows. */
  static create(capacity: number, pageCount: number, framed: boolean, maxPages?: number): PageTable {
    const shared = maxPages !== undefined
    const slots = shared ? new SharedArrayBuffer(capacity * 10) : new ArrayBuffer(capacity * 10)
    const pages = allocate(pageCount * 4, () =>
      shared ? new SharedArrayBuffer(pageCount * 4, { maxByteLength: maxPages * 4 }) : new ArrayBuffer(pageCount * 4),
    )
    const { buffer, byteOffset, length } = allocateFrames(framed ? capacity : 0, shared)
    return new PageTable({ capacity, slots, pages, frames: { buffer, byteOffset, length } })
  }

  /** Makes room for more pages, or learns of the room that another thread has made. */
  extend(pageCount: number): void {
    const { pages } = this.memory
    if (pageCount <= this.slotOf.length) return
    if (pages instanceof SharedArrayBuffer) {
      if (pages.byteLength < pageCount * 4) allocate(pageCount * 4, () => pages.grow(pageCount * 4))
      this.slotOf = new Int32Array(pages, 0, pageCount)
    } else {
      const slotOf = allocate(pageCount * 4, () => new Int32Array(pageCount))
      slotOf.set(this.slotOf)
      this.slotOf = slotOf
    }
  }

  publish(page: number, slot: number): void {
    this.usage[slot] = RECENT
    this.slotOf[page] = slot + 1
  }

  free(slot: number): void {
    this.dirty[slot] = 0
    Atomics.store(this.pageOf, slot, 0)
  }

  count(): { plaintextPages: number; dirtyPages: number } {
    let plaintextPages = 0
    let dirtyPages = 0
    for (let slot = 0; slot < this.capacity; slot++) {
      if (this.pageOf[slot] !== 0) plaintextPages++
      dirtyPages += this.dirty[slot]
    }
    return { plaintextPages, dirtyPages }
  }
}
