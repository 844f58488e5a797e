// Moves bytes between callers and plaintext pages, and decrypts a page on its first use. The loops here are the hot
// path: they allocate nothing, and take no lock until the region is shared. page-table.ts has the terms.
import { assertInvariant } from '../base/assert.js'
import { copyBytes, PAGE_BYTES } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { Frame, PhysicalPage } from '../base/numbers.js'
import type { Lane } from '../recovery/lane.js'
import type { Sweeper } from '../scm/sweeper.js'
import { type Backing, InPlaceBacking, VolatileBacking } from './backing.js'
import { FramePool } from './frame-pool.js'
import type { PageTable } from './page-table.js'
import type { Threads } from './threads.js'

/** After this many consecutive pages, an in-place region decrypts ahead, so that more pages share each fence. */
const READ_AHEAD_STREAK = 8
/**
 * While every frame is taken, only one in this many reads of whole pages evicts others to get frames. The rest decrypt
 * straight into the caller's array, so that a scan does not push out the pages that are in use.
 */
const ADMISSION_PERIOD = 16
/** How long a thread waits for others to let go of pinned pages. */
export const PIN_PATIENCE_MS = 10_000

export class Pager {
  readonly table: PageTable
  readonly backing: Backing
  readonly pool: FramePool
  readonly threads: Threads | undefined
  pageCount: number
  /** Pages decrypted. */
  faults: number = 0
  private readonly sweeper: Sweeper
  private readonly lane: Lane
  private readonly isVolatile: boolean
  /** The most pages that one step locks and decrypts. */
  private readonly maxRun: number
  private readonly claimed: Int32Array
  /** The page after the last in-place fault, and how many consecutive pages led up to it. */
  private nextSequential: PhysicalPage = -1
  private streak: number = 0
  private misses: number = 0

  constructor(table: PageTable, lane: Lane, pageCount: number, threads: Threads | undefined, sweeper: Sweeper) {
    const { layout } = lane.pages
    this.table = table
    this.lane = lane
    this.pageCount = pageCount
    this.sweeper = sweeper
    this.threads = threads
    this.isVolatile = table.frames.length > 0
    this.backing = this.isVolatile ? new VolatileBacking(table, lane) : new InPlaceBacking(lane)
    this.pool = new FramePool(table, this.backing, lane.pages, threads)
    this.maxRun = Math.max(1, Math.min(layout.runPages, table.capacity >> 2))
    this.claimed = new Int32Array(this.maxRun)
  }

  /** Takes in the pages that the region has grown by. */
  extend(pageCount: number): void {
    this.table.extend(pageCount)
    this.threads?.extend(pageCount)
    this.pageCount = pageCount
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

  /** Copies what lies in the locked pages `page..end`, as far as there are frames. Returns the bytes moved. */
  private move(
    page: PhysicalPage,
    end: PhysicalPage,
    within: number,
    bytes: Uint8Array,
    start: number,
    length: number,
    writing: boolean,
  ): number {
    const { table, backing } = this
    let done = 0
    while (page < end && done < length) {
      if (table.frameOf[page] === 0) {
        let missing = 1
        while (page + missing < end && table.frameOf[page + missing] === 0) missing++
        const whole = this.isVolatile && within === 0 ? Math.min(missing, Math.floor((length - done) / PAGE_BYTES)) : 0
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
        if (!this.fault(page, this.isVolatile && writing ? 1 : missing)) break
      }
      const { frameOf } = table
      const first = frameOf[page] - 1
      let count = 0
      for (let frame = first; ;) {
        table.touch(frame)
        if (writing) table.setDirty(frame, true)
        count++
        if (page + count === end || count * PAGE_BYTES - within >= length - done) break
        const next = frameOf[page + count] - 1
        if (next < 0 || !backing.continues(frame, next)) break
        frame = next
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

  /** Whether a read of whole pages should go without frames: see `ADMISSION_PERIOD`. */
  private bypasses(): boolean {
    if (!this.pool.full) return false
    this.misses++
    return this.misses % ADMISSION_PERIOD !== 0
  }

  /** Decrypts at least the first of some locked pages. False when no frame can be had now. */
  private fault(page: PhysicalPage, count: number): boolean {
    const { table, claimed, threads, lane } = this
    for (let index = 0; threads !== undefined && index < count; index++) {
      assertInvariant(threads.isLockedBy(page + index, lane.index), 'T1', lane.pages.device)
    }
    const granted = this.pool.claim(page, count, claimed)
    if (granted === 0) return false
    let loaded = 0
    try {
      loaded = this.backing.load(page, granted, claimed)
    } catch (error) {
      // The medium may have failed after some of the pages were decrypted.
      for (let index = 0; index < granted; index++) this.backing.wipe(claimed[index])
      throw error
    } finally {
      for (let index = 0; index < loaded; index++) table.publish(page + index, claimed[index])
      this.pool.giveBack(claimed, loaded, granted)
    }
    if (!this.isVolatile) {
      this.streak = (page === this.nextSequential ? this.streak : 0) + loaded
      this.nextSequential = page + loaded
    }
    this.faults += loaded
    this.sweeper.arm()
    return true
  }

  /** Gives frames to pages that are written whole, and so need no decryption. */
  private overwrite(page: PhysicalPage, count: number, source: Uint8Array, start: number): number {
    const { table, claimed } = this
    const granted = this.pool.claim(page, count, claimed)
    for (let index = 0; index < granted; index++) {
      copyBytes(source, start + index * PAGE_BYTES, table.frames, claimed[index] * PAGE_BYTES, PAGE_BYTES)
      table.setDirty(claimed[index], true)
      table.publish(page + index, claimed[index])
    }
    this.sweeper.arm()
    return granted
  }

  /** Waits a moment for a frame, holding no lock. Returns when the wait began. */
  private stall(sinceMs: number): number {
    const { threads } = this
    if (threads === undefined || (sinceMs !== 0 && performance.now() - sinceMs > PIN_PATIENCE_MS)) {
      throw new PagesealError('NO_MEMORY', 'Pinned pages take up all of maxPlaintextBytes; pin fewer, or raise it')
    }
    threads.nap()
    threads.reapAll()
    return sinceMs || performance.now()
  }

  /** Keeps a page in plaintext until `unpin`, and returns its frame. */
  pin(page: PhysicalPage, writing: boolean): Frame {
    const { table, threads } = this
    for (let stalledAt = 0; ; stalledAt = this.stall(stalledAt)) {
      threads?.lock(page)
      try {
        if (table.frameOf[page] === 0 && !this.fault(page, 1)) continue
        const frame = table.frameOf[page] - 1
        table.pin(frame, this.lane.index)
        if (writing) table.setDirty(frame, true)
        return frame
      } finally {
        threads?.unlock(page)
      }
    }
  }

  unpin(frame: Frame): void {
    this.table.touch(frame)
    this.table.unpin(frame, this.lane.index)
  }
}
