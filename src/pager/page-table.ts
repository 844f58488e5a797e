// Which pages of a region are plaintext, and where.
//
// Terms:
// frame     A place for one plaintext page. Their number is fixed, which makes `maxPlaintextBytes` a hard bound. In a
//           sealed or read-only region a frame is a page of volatile memory. A writable in-place region decrypts a
//           page where it lies on the medium, so its frames have no memory and only count such pages.
// claim     To reserve a free frame for a page (`pageOf`).
// publish   To let the page be found in its frame (`frameOf`), once the plaintext is there.
// clean     To make a changed (dirty) page durable. It keeps its frame.
// evict     To clean a page, remove its plaintext and free its frame.
// pin       To keep a page from being evicted while a `withPages` callback has a view of it.
//
// Invariants:
// F1. A frame is claimed before it is published, and unpublished before it is freed. So whenever a thread dies,
//     `pageOf` still leads to every frame that it was working on.
// F2. A pinned page is not evicted, and stays dirty when it is cleaned, since its view can be written at any moment.
import { allocate, allocateFrames, asBuffer } from '../base/bytes.js'
import type { Frame, PhysicalPage } from '../base/numbers.js'

/** The memory of a table. It survives structured cloning when it is shared. */
export interface TableMemory {
  readonly capacity: number
  /** Holds the arrays that are indexed by frame. */
  readonly frameState: ArrayBufferLike
  /** Holds `frameOf`. */
  readonly pages: ArrayBufferLike
  /** The frames' memory, if they have any. It is not a typed array, since printing one would show plaintext. */
  readonly frames: { readonly buffer: ArrayBufferLike; readonly byteOffset: number; readonly length: number }
}

/** A bit of `usage`: the page has been used since the clock hand last passed its frame. */
export const REFERENCED = 1
/** A bit of `usage`: the page has been used since the timer's last sweep. */
export const RECENT = 2

/** Other classes read the arrays directly, for speed, and change them only through the methods. */
export class PageTable {
  readonly memory: TableMemory
  readonly capacity: number
  readonly frames: Uint8Array
  /** By frame: the page plus one, or zero when the frame is free. */
  readonly pageOf: Int32Array
  /** By frame: a bit for each lane that has pinned it. */
  private readonly pins: Int32Array
  private readonly usage: Uint8Array
  /** By frame: 1 when it holds writes that are not durable. A Buffer, for its fast `indexOf`. */
  readonly dirty: Buffer
  /** By page: the frame plus one, or zero. */
  frameOf: Int32Array

  constructor(memory: TableMemory) {
    const { capacity, frameState, frames } = memory
    this.memory = memory
    this.capacity = capacity
    this.frames = new Uint8Array(frames.buffer, frames.byteOffset, frames.length)
    this.pageOf = new Int32Array(frameState, 0, capacity)
    this.pins = new Int32Array(frameState, capacity * 4, capacity)
    this.usage = new Uint8Array(frameState, capacity * 8, capacity)
    this.dirty = asBuffer(new Uint8Array(frameState, capacity * 9, capacity))
    this.frameOf = new Int32Array(memory.pages, 0, memory.pages.byteLength / 4)
  }

  /** A table for one thread, or with `maxPages` one that threads can share while the region grows. */
  static create(capacity: number, pageCount: number, isVolatile: boolean, maxPages?: number): PageTable {
    const shared = maxPages !== undefined
    const frameState = shared ? new SharedArrayBuffer(capacity * 10) : new ArrayBuffer(capacity * 10)
    const pages = allocate(pageCount * 4, () =>
      shared ? new SharedArrayBuffer(pageCount * 4, { maxByteLength: maxPages * 4 }) : new ArrayBuffer(pageCount * 4),
    )
    const { buffer, byteOffset, length } = allocateFrames(isVolatile ? capacity : 0, shared)
    return new PageTable({ capacity, frameState, pages, frames: { buffer, byteOffset, length } })
  }

  /** Makes room for more pages, or learns of the room that another thread has made. */
  extend(pageCount: number): void {
    const { pages } = this.memory
    if (pageCount <= this.frameOf.length) return
    if (pages instanceof SharedArrayBuffer) {
      if (pages.byteLength < pageCount * 4) allocate(pageCount * 4, () => pages.grow(pageCount * 4))
      this.frameOf = new Int32Array(pages, 0, pageCount)
    } else {
      const frameOf = allocate(pageCount * 4, () => new Int32Array(pageCount))
      frameOf.set(this.frameOf)
      this.frameOf = frameOf
    }
  }

  /** False if the frame is not free. */
  claim(page: PhysicalPage, frame: Frame): boolean {
    return Atomics.compareExchange(this.pageOf, frame, 0, page + 1) === 0
  }

  publish(page: PhysicalPage, frame: Frame): void {
    this.usage[frame] = RECENT
    this.frameOf[page] = frame + 1
  }

  unpublish(page: PhysicalPage): void {
    this.frameOf[page] = 0
  }

  free(frame: Frame): void {
    this.dirty[frame] = 0
    Atomics.store(this.pageOf, frame, 0)
  }

  touch(frame: Frame): void {
    this.usage[frame] = REFERENCED | RECENT
  }

  /** Clears a bit of `usage`, and says whether it was set. */
  age(frame: Frame, bit: typeof REFERENCED | typeof RECENT): boolean {
    if ((this.usage[frame] & bit) === 0) return false
    this.usage[frame] &= ~bit
    return true
  }

  setDirty(frame: Frame, dirty: boolean): void {
    this.dirty[frame] = dirty ? 1 : 0
  }

  pin(frame: Frame, lane: number): void {
    Atomics.or(this.pins, frame, 1 << lane)
  }

  unpin(frame: Frame, lane: number): void {
    Atomics.and(this.pins, frame, ~(1 << lane))
  }

  isPinned(frame: Frame): boolean {
    return Atomics.load(this.pins, frame) !== 0
  }

  count(): { plaintextPages: number; dirtyPages: number } {
    let plaintextPages = 0
    let dirtyPages = 0
    for (let frame = 0; frame < this.capacity; frame++) {
      if (this.pageOf[frame] !== 0) plaintextPages++
      dirtyPages += this.dirty[frame]
    }
    return { plaintextPages, dirtyPages }
  }
}
