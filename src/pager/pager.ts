// Moves bytes between callers and plaintext pages, and decrypts a page on its first use. The loops here are the hot
// path: they allocate nothing, and take no lock until the region is shared.
import { copyBytes, PAGE_BYTES } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { Lane } from '../recovery/lane.js'
import { type Backing, FrameBacking, InPlaceBacking } from './backing.js'
import { type PageTable, RECENT, REFERENCED } from './page-table.js'
import { Slots } from './slots.js'
import type { Threads } from './threads.js'

const USED = REFERENCED | RECENT
/** In-place faults share their fences with the pages ahead after this many in a row. */
const READ_AHEAD_STREAK = 8
/** With every slot taken, one in this many reads of whole pages gets slots. The rest would only churn the frames. */
const ADMISSION_PERIOD = 16
/** How long a thread waits for others to let go of pinned pages. */
export const PIN_PATIENCE_MS = 10_000

export class Pager {
  readonly table: PageTable
  readonly backing: Backing
  readonly slots: Slots
  readonly threads: Threads | undefined
  pageCount: number
  /** Pages decrypted. */
  faults: number = 0
  /** Called when plaintext appears. */
  onPlaintext: () => void = () => {}
  private readonly lane: Lane
  private readonly framed: boolean
  private readonly maxRun: number
  private readonly claimed: Int32Array
  private nextSequential: number = -1
  private streak: number = 0
  private misses: number = 0

  constructor(table: PageTable, lane: Lane, pageCount: number, threads: Threads | undefined) {
    const { layout } = lane.pages
    this.table = table
    this.lane = lane
    this.pageCount = pageCount
    this.threads = threads
    this.framed = table.frames.length > 0
    this.backing = this.framed ? new FrameBacking(table, lane) : new InPlaceBacking(lane)
    this.slots = new Slots(table, this.backing, layout, threads)
    this.maxRun = Math.max(1, Math.min(layout.runPages, table.capacity >> 2))
    this.claimed = new Int32Array(this.maxRun)
  }

  /** Copies all of `bytes` to or from the region. */
  transfer(offset: number, bytes: Uint8Array, length: number, writing: boolean): void {
    const { threads } = this
    for (let done = 0, stalledAt = 0; done < length;) {
      const page = Math.floor((offset + done) / PAGE_BYTES)
      const within = offset + done - page * PAGE_BYTES
      let wanted = Math.min(Math.ceil((within + length - done) / PAGE_BYTES), this.maxRun)
      if (page === this.nextSequential && this.streak >= READ_AHEAD_STREAK) {
        wanted = Math.min(Math.max(wanted, this.streak), this.maxRun, this.pageCount - page)
      }
      let moved: number
      if (threads === undefined) {
        moved = this.move(page, page + wanted, within, bytes, done, length - done, writing)
      } else {
        threads.lock(page)
        let end = page + 1
        try {
          while (end < page + wanted && threads.tryLock(end)) end++
          moved = this.move(page, end, within, bytes, done, length - done, writing)
        } finally {
          while (end > page) threads.unlock(--end)
        }
      }
      stalledAt = moved === 0 ? this.stall(stalledAt) : 0
      done += moved
    }
  }

  /** Copies what lies in the locked pages `page..end`, as far as there are slots. Returns the bytes moved. */
  private move(
    page: number,
    end: number,
    within: number,
    bytes: Uint8Array,
    start: number,
    length: number,
    writing: boolean,
  ): number {
    const { table, backing } = this
    let done = 0
    while (page < end && done < length) {
      if (table.slotOf[page] === 0) {
        let missing = 1
        while (page + missing < end && table.slotOf[page + missing] === 0) missing++
        const whole = this.framed && within === 0 ? Math.min(missing, Math.floor((length - done) / PAGE_BYTES)) : 0
        if (whole > 0 && (writing || this.bypasses())) {
          const count = writing
            ? this.overwrite(page, whole, bytes, start + done)
            : this.lane.pages.read(page, whole, bytes, start + done)
          if (count === 0) break
          if (!writing) this.faults += count
          page += count
          done += count * PAGE_BYTES
          continue
        }
        if (!this.fault(page, this.framed && writing ? 1 : missing)) break
      }
      const { slotOf, usage, dirty } = table
      const first = slotOf[page] - 1
      let count = 0
      for (let slot = first; ;) {
        usage[slot] = USED
        if (writing) dirty[slot] = 1
        if (page + ++count === end || count * PAGE_BYTES - within >= length - done) break
        const next = slotOf[page + count] - 1
        if (next < 0 || !backing.continues(slot, next)) break
        slot = next
      }
      const span = Math.min(count * PAGE_BYTES - within, length - done)
      if (writing) backing.write(page, first, within, bytes, start + done, span)
      else backing.read(page, first, within, bytes, start + done, span)
      page += count
      done += span
      within = 0
    }
    return done
  }

  private bypasses(): boolean {
    return this.slots.full && ++this.misses % ADMISSION_PERIOD !== 0
  }

  /** Decrypts at least the first of some locked pages. False when no slot can be had now. */
  private fault(page: number, count: number): boolean {
    const { table, claimed } = this
    const slots = this.slots.claim(page, count, claimed)
    if (slots === 0) return false
    let loaded = 0
    try {
      loaded = this.backing.load(page, slots, claimed)
    } catch (error) {
      // The medium may have failed after some of the pages were decrypted.
      for (let index = 0; index < slots; index++) this.backing.wipe(claimed[index])
      throw error
    } finally {
      for (let index = 0; index < loaded; index++) table.publish(page + index, claimed[index])
      this.slots.giveBack(claimed, loaded, slots)
    }
    if (!this.framed) {
      this.streak = (page === this.nextSequential ? this.streak : 0) + loaded
      this.nextSequential = page + loaded
    }
    this.faults += loaded
    this.onPlaintext()
    return true
  }

  /** Gives frames to pages that are written whole, and so need no decryption. */
  private overwrite(page: number, count: number, source: Uint8Array, start: number): number {
    const { table, claimed } = this
    const slots = this.slots.claim(page, count, claimed)
    for (let index = 0; index < slots; index++) {
      copyBytes(source, start + index * PAGE_BYTES, table.frames, claimed[index] * PAGE_BYTES, PAGE_BYTES)
      table.dirty[claimed[index]] = 1
      table.publish(page + index, claimed[index])
    }
    this.onPlaintext()
    return slots
  }

  /** Waits a moment for a slot, holding no lock. Returns when the wait began. */
  private stall(sinceMs: number): number {
    const { threads } = this
    if (threads === undefined || (sinceMs !== 0 && performance.now() - sinceMs > PIN_PATIENCE_MS)) {
      throw new PagesealError('NO_MEMORY', 'Pinned pages take up all of maxPlaintextBytes; pin fewer, or raise it')
    }
    threads.nap()
    threads.reapAll()
    return sinceMs || performance.now()
  }

  /** Keeps a page in plaintext until `unpin`, and returns its slot. */
  pin(page: number, writing: boolean): number {
    const { table, threads } = this
    for (let stalledAt = 0; ; stalledAt = this.stall(stalledAt)) {
      threads?.lock(page)
      try {
        if (table.slotOf[page] === 0 && !this.fault(page, 1)) continue
        const slot = table.slotOf[page] - 1
        Atomics.or(table.pins, slot, 1 << this.lane.index)
        if (writing) table.dirty[slot] = 1
        return slot
      } finally {
        threads?.unlock(page)
      }
    }
  }

  unpin(slot: number): void {
    this.table.usage[slot] = USED
    Atomics.and(this.table.pins, slot, ~(1 << this.lane.index))
  }
}
