import {
  allocateFrames,
  asBuffer,
  copyBytes,
  equalBytes,
  movedTo,
  PAGE_BYTES,
  returnMemory,
  ZERO_PAGE,
} from '../base/bytes.js'
import type { Frame, LogicalPage, PhysicalPage } from '../base/numbers.js'
import { STAMP_BYTES } from '../cipher/page-cipher.js'
import type { FrameMemory } from './view.js'

/**
 * Those of these that are not lent hold a path of map nodes and the few pages of a change, so they are needed whatever
 * the limit.
 */
const MIN_FRAMES = 32
/** The first allocation. A small file then never pays for the whole of `maxPlaintextBytes`. */
const FIRST_FRAMES = 128
const FRAMES_PER_SWEEP_STEP = 1024
/** The memory goes back to the system once no more than one in this many of the frames that have been used still is. */
const SHRINK_FACTOR = 8

// Bits of a frame's usage: used since the clock hand passed, and used since the timer last swept.
const REFERENCED = 1
const RECENT = 2

/** Leads from the logical pages of one map to their frames. */
export type FrameIndex = Map<LogicalPage, Frame>

/**
 * The cache of a volume's or store's plaintext pages. A clean frame is found by its physical page and stamp, for any
 * state that has that page, and by its logical page in the live state. A clock hand evicts clean frames, and a sweep
 * erases those that are idle. So after any call that may `take` a frame, offsets into `bytes` are out of date.
 */
export class Frames implements FrameMemory {
  readonly capacity: number
  private memory: Buffer = Buffer.alloc(0)
  private changes: number = 0
  private usedCount: number = 0
  // These are indexed by frame.
  private dirty: Uint8Array = new Uint8Array(0)
  private physicalPages: Int32Array = new Int32Array(0)
  private stamps: Uint8Array = new Uint8Array(0)
  private logicalPages: Float64Array = new Float64Array(0)
  private usage: Uint8Array = new Uint8Array(0)
  /** The index that leads to the frame; null when none does, and undefined when the frame is free. */
  private readonly indexes: (FrameIndex | null | undefined)[] = []
  /** By physical page: its frame plus one, or zero. */
  private byPhysicalPage: Int32Array = new Int32Array(0)
  private readonly freeFrames: Frame[] = []
  private hand: Frame = 0
  private sweepFrom: Frame = 0
  /** How many frames may be in use: the capacity, less what is lent. */
  private limit: number
  /** What a use adds to a frame's usage. */
  private recency: number = RECENT
  private readonly onFirstUse: () => void

  /** `onFirstUse` is called whenever there is plaintext again, after there was none. */
  constructor(maxPages: number, onFirstUse: () => void) {
    this.capacity = Math.max(maxPages, MIN_FRAMES)
    this.limit = this.capacity
    this.onFirstUse = onFirstUse
  }

  get bytes(): Buffer {
    return this.memory
  }

  /** Changes whenever a frame stops holding what it held. */
  get turnover(): number {
    return this.changes
  }

  /** How many frames hold a page. */
  get used(): number {
    return this.usedCount
  }

  /** Gives up as many frames as there are pages of plaintext elsewhere, but at most five eighths. */
  lend(pages: number): void {
    this.limit = this.capacity - Math.min(pages, (5 * this.capacity) >> 3)
    while (this.usedCount > this.limit) this.release(this.findVictim())
  }

  /** Runs background work, whose use of a frame does not keep the next sweep from erasing it. */
  unnoticed<T>(work: () => T): T {
    this.recency = 0
    try {
      return work()
    } finally {
      this.recency = RECENT
    }
  }

  private enlarge(count: number): void {
    this.memory = movedTo(asBuffer(allocateFrames(count, false)), this.memory)
    this.dirty = movedTo(new Uint8Array(count), this.dirty)
    this.physicalPages = movedTo(new Int32Array(count), this.physicalPages)
    this.stamps = movedTo(new Uint8Array(count * STAMP_BYTES), this.stamps)
    this.logicalPages = movedTo(new Float64Array(count), this.logicalPages)
    this.usage = movedTo(new Uint8Array(count), this.usage)
  }

  /** A frame that nothing leads to. It still holds whatever it held before. */
  take(): Frame {
    let frame: Frame
    if (this.usedCount >= this.limit) {
      frame = this.findVictim()
      this.unlink(frame)
    } else {
      frame = this.freeFrames.pop() ?? this.indexes.length
      if (frame === this.usage.length) this.enlarge(frame === 0 ? Math.min(FIRST_FRAMES, this.capacity) : this.capacity)
      if (this.usedCount === 0) this.onFirstUse()
      this.usedCount++
    }
    this.indexes[frame] = null
    this.usage[frame] = this.recency
    this.changes++
    return frame
  }

  /** The working set keeps most of the frames clean, so the hand always finds one. */
  private findVictim(): Frame {
    const { usage, dirty, indexes } = this
    for (;;) {
      const frame = this.hand
      this.hand = frame + 1 >= indexes.length ? 0 : frame + 1
      if ((usage[frame] & REFERENCED) !== 0) usage[frame] &= ~REFERENCED
      else if (dirty[frame] === 0 && indexes[frame] !== undefined) return frame
    }
  }

  /** Erases a frame and frees it. */
  release(frame: Frame): void {
    this.unlink(frame)
    copyBytes(ZERO_PAGE, 0, this.memory, frame * PAGE_BYTES, PAGE_BYTES)
    this.dirty[frame] = 0
    this.indexes[frame] = undefined
    this.freeFrames.push(frame)
    this.usedCount--
    this.changes++
  }

  private unlink(frame: Frame): void {
    this.setPhysical(frame, 0)
    const index = this.indexes[frame]
    // A newer version of the page may have taken its place in the index.
    if (index?.get(this.logicalPages[frame]) === frame) index.delete(this.logicalPages[frame])
  }

  touch(frame: Frame): void {
    this.usage[frame] |= REFERENCED | this.recency
  }

  isDirty(frame: Frame): boolean {
    return this.dirty[frame] !== 0
  }

  /** A dirty frame is never evicted or swept. */
  setDirty(frame: Frame, isDirty: boolean): void {
    this.dirty[frame] = Number(isDirty)
  }

  /**
   * The frame that holds a physical page with the stamp at `at`, or -1. Another handle may have used the page again.
   */
  find(page: PhysicalPage, stamps: Uint8Array, at: number): Frame {
    const frame = this.holderOf(page)
    return frame >= 0 && equalBytes(this.stamps, frame * STAMP_BYTES, stamps, at, STAMP_BYTES) ? frame : -1
  }

  private holderOf(page: PhysicalPage): Frame {
    return page < this.byPhysicalPage.length ? this.byPhysicalPage[page] - 1 : -1
  }

  /** Says which version of its physical page the frame equals. */
  setStamp(frame: Frame, stamps: Uint8Array, at: number): void {
    copyBytes(stamps, at, this.stamps, frame * STAMP_BYTES, STAMP_BYTES)
  }

  /** Says which physical page the frame equals; zero for none. A frame with the page's former contents is released. */
  setPhysical(frame: Frame, page: PhysicalPage): void {
    if (this.physicalPages[frame] !== 0) {
      this.byPhysicalPage[this.physicalPages[frame]] = 0
      this.changes++
    }
    this.physicalPages[frame] = page
    if (page === 0) return
    if (this.holderOf(page) >= 0) this.release(this.holderOf(page))
    if (page >= this.byPhysicalPage.length) {
      this.byPhysicalPage = movedTo(new Int32Array(2 * page + 64), this.byPhysicalPage)
    }
    this.byPhysicalPage[page] = frame + 1
  }

  /** Enters the frame in an index, from which it is removed again when it is evicted. */
  setLogical(frame: Frame, index: FrameIndex, page: LogicalPage): void {
    index.set(page, frame)
    this.indexes[frame] = index
    this.logicalPages[frame] = page
  }

  /**
   * Releases some of the clean frames that went unused since the last sweep. Says whether there are more to look at.
   */
  sweepSome(): boolean {
    const end = Math.min(this.sweepFrom + FRAMES_PER_SWEEP_STEP, this.indexes.length)
    for (let frame = this.sweepFrom; frame < end; frame++) {
      if (this.indexes[frame] === undefined || this.isDirty(frame)) continue
      if ((this.usage[frame] & RECENT) === 0) this.release(frame)
      else this.usage[frame] &= ~RECENT
    }
    this.sweepFrom = end < this.indexes.length ? end : 0
    if (this.sweepFrom === 0 && this.indexes.length > SHRINK_FACTOR * Math.max(this.usedCount, MIN_FRAMES))
      this.shrink()
    return this.sweepFrom > 0
  }

  /** Starts anew without memory. The few pages that are still in use are read again. */
  private shrink(): void {
    const { indexes } = this
    if (this.dirty.includes(1)) return
    for (let frame = 0; frame < indexes.length; frame++) if (indexes[frame] !== undefined) this.release(frame)
    for (const array of [this.memory, this.stamps, this.byPhysicalPage]) returnMemory(array)
    this.memory = Buffer.alloc(0)
    this.dirty = new Uint8Array(0)
    this.physicalPages = new Int32Array(0)
    this.stamps = new Uint8Array(0)
    this.logicalPages = new Float64Array(0)
    this.usage = new Uint8Array(0)
    this.byPhysicalPage = new Int32Array(0)
    indexes.length = 0
    this.freeFrames.length = 0
    this.hand = 0
  }

  /** Erases everything and gives the memory back. */
  destroy(): void {
    this.memory.fill(0, 0, this.indexes.length * PAGE_BYTES)
    returnMemory(this.memory)
    this.memory = Buffer.alloc(0)
    this.usedCount = 0
  }
}
