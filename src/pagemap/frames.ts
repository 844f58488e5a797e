import { allocateFrames, asBuffer, copyBytes, PAGE_BYTES, ZERO_PAGE } from '../base/bytes.js'

/** A lookup holds a path of nodes and a change holds a few pages, so a volume needs this many whatever the bound. */
const MIN_FRAMES = 32
/** A small volume never pays for the whole of `maxPlaintextBytes`. */
const FIRST_FRAMES = 128

const REFERENCED = 1
const RECENT = 2

/**
 * A volume's plaintext pages. A clean frame is found by its page of the file, for any version that has that page,
 * and by its logical page in the live state. Any call that may `take` a frame can replace `bytes` and evict any
 * clean frame, so an offset is good only until the next one.
 */
export class Frames {
  readonly capacity: number
  bytes: Buffer
  /** Changes whenever a frame stops holding what it held. */
  turnover: number = 0
  used: number = 0
  /** Called when the first frame is taken. */
  onPlaintext: () => void = () => {}
  /** By slot: zero when clean, else one more than the depth of the transaction that changed it. */
  dirtyAt: Int32Array = new Int32Array(0)
  private physicalOf: Int32Array = new Int32Array(0)
  private logicalOf: Float64Array = new Float64Array(0)
  private usage: Uint8Array = new Uint8Array(0)
  /** By slot: the index that leads to it by logical page; null when none does, undefined when the slot is free. */
  private readonly indexOf: (Map<number, number> | null | undefined)[] = []
  /** By page of the file: the slot plus one. */
  private slotOf: Int32Array = new Int32Array(0)
  private readonly freeSlots: number[] = []
  private hand: number = 0

  constructor(maxPages: number) {
    this.capacity = Math.max(maxPages, MIN_FRAMES)
    this.bytes = Buffer.alloc(0)
  }

  private enlarge(count: number): void {
    const bytes = asBuffer(allocateFrames(count, false))
    bytes.set(this.bytes)
    this.bytes.fill(0)
    this.bytes = bytes
    this.dirtyAt = extended(this.dirtyAt, new Int32Array(count))
    this.physicalOf = extended(this.physicalOf, new Int32Array(count))
    this.logicalOf = extended(this.logicalOf, new Float64Array(count))
    this.usage = extended(this.usage, new Uint8Array(count))
  }

  /** A frame that nothing leads to, with whatever it held before. */
  take(): number {
    let slot = this.freeSlots.pop()
    if (slot === undefined && this.indexOf.length < this.capacity) {
      slot = this.indexOf.length
      if (slot === this.usage.length) this.enlarge(slot === 0 ? Math.min(FIRST_FRAMES, this.capacity) : this.capacity)
    }
    if (slot === undefined) this.unlink((slot = this.findVictim()))
    else if (this.used++ === 0) this.onPlaintext()
    this.indexOf[slot] = null
    this.usage[slot] = RECENT
    this.turnover++
    return slot
  }

  /** The owner keeps some frames clean, so the hand finds one. */
  private findVictim(): number {
    const { usage, dirtyAt, capacity } = this
    for (;;) {
      const slot = this.hand
      this.hand = slot + 1 === capacity ? 0 : slot + 1
      if ((usage[slot] & REFERENCED) !== 0) usage[slot] &= ~REFERENCED
      else if (dirtyAt[slot] === 0) return slot
    }
  }

  /** Erases a frame and frees it. */
  release(slot: number): void {
    this.unlink(slot)
    copyBytes(ZERO_PAGE, 0, this.bytes, slot * PAGE_BYTES, PAGE_BYTES)
    this.dirtyAt[slot] = 0
    this.indexOf[slot] = undefined
    this.freeSlots.push(slot)
    this.used--
    this.turnover++
  }

  private unlink(slot: number): void {
    this.setPhysical(slot, 0)
    const index = this.indexOf[slot]
    // A newer version of the page may have taken its place in the index.
    if (index?.get(this.logicalOf[slot]) === slot) index.delete(this.logicalOf[slot])
  }

  touch(slot: number): void {
    this.usage[slot] = REFERENCED | RECENT
  }

  /** The slot that holds a page of the file, or -1. */
  find(page: number): number {
    return page < this.slotOf.length ? this.slotOf[page] - 1 : -1
  }

  /** Says which page of the file the frame equals; zero for none. */
  setPhysical(slot: number, page: number): void {
    if (this.physicalOf[slot] !== 0) {
      this.slotOf[this.physicalOf[slot]] = 0
      this.turnover++
    }
    this.physicalOf[slot] = page
    if (page === 0) return
    if (page >= this.slotOf.length) this.slotOf = extended(this.slotOf, new Int32Array(2 * page + 64))
    this.slotOf[page] = slot + 1
  }

  setLogical(slot: number, index: Map<number, number>, page: number): void {
    index.set(page, slot)
    this.indexOf[slot] = index
    this.logicalOf[slot] = page
  }

  /** Releases the clean frames of a stretch that went unused since the last round. Returns where to go on, or 0. */
  sweep(first: number): number {
    const end = Math.min(first + 1024, this.indexOf.length)
    for (let slot = first; slot < end; slot++) {
      if (this.indexOf[slot] === undefined || this.dirtyAt[slot] !== 0) continue
      if ((this.usage[slot] & RECENT) === 0) this.release(slot)
      else this.usage[slot] &= ~RECENT
    }
    return end < this.indexOf.length ? end : 0
  }

  /** Erases everything and gives the memory back. */
  destroy(): void {
    this.bytes.fill(0, 0, this.indexOf.length * PAGE_BYTES)
    this.bytes = Buffer.alloc(0)
    this.used = 0
  }
}

function extended<T extends Int32Array | Float64Array | Uint8Array>(old: T, larger: T): T {
  larger.set(old)
  return larger
}
