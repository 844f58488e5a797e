import { assertInvariant } from '../base/assert.js'
import type { Frame, PhysicalPage } from '../base/numbers.js'
import type { EncryptedPages } from '../cipher/encrypted-pages.js'
import { Batch } from '../recovery/batch.js'
import type { Device } from '../scm/media/device.js'
import type { Backing } from './backing.js'
import { type PageTable, RECENT, REFERENCED } from './page-table.js'
import type { Threads } from './threads.js'

/**
 * Gives frames to one thread and takes them back: by the clock algorithm when none is free, all at once for a seal, and
 * from the timer when they are idle. page-table.ts has the terms.
 */
export class FramePool {
  /** Dirty pages made durable, by cleaning or by eviction. */
  writeBacks: number = 0
  evictions: number = 0
  /** The last search found no free frame, and no seal, sweep or repair has freed one since. */
  full: boolean = false
  private readonly table: PageTable
  private readonly backing: Backing
  private readonly device: Device
  private readonly threads: Threads | undefined
  /** Locked pages that wait to be cleaned or evicted together. */
  private readonly batch: Batch
  /** Frames that were free when last seen, in the order they will be used. */
  private readonly spare: Int32Array
  private spareStart: number = 0
  private spareEnd: number = 0
  /** By position in the batch: 1 for a page that was pinned when its cleaning began. */
  private readonly stillDirty: Uint8Array
  /** The clock hand: the next frame to look at. */
  private hand: Frame
  private freeingsSeen: number = 0

  constructor(table: PageTable, backing: Backing, { device, layout }: EncryptedPages, threads: Threads | undefined) {
    this.table = table
    this.backing = backing
    this.device = device
    this.threads = threads
    this.batch = new Batch(layout)
    this.spare = new Int32Array(Math.max(1, Math.min(layout.runPages, table.capacity >> 3)))
    this.stillDirty = new Uint8Array(layout.runPages)
    // The golden ratio keeps the hands of any number of lanes apart.
    this.hand = Math.floor((((threads?.lane ?? 0) * 0.618) % 1) * table.capacity)
  }

  /** Claims a frame for each of up to `count` consecutive pages, and returns how many. It never waits. */
  claim(page: PhysicalPage, count: number, frames: Int32Array): number {
    let claimed = 0
    while (claimed < count) {
      if (this.spareStart === this.spareEnd && (claimed > 0 || !this.refill())) break
      const frame = this.spare[this.spareStart++]
      if (this.table.claim(page + claimed, frame)) frames[claimed++] = frame
    }
    return claimed
  }

  /** Returns the frames `from..to` of the last claim, unused, to be given out next. */
  giveBack(frames: Int32Array, from: number, to: number): void {
    for (let index = to - 1; index >= from; index--) {
      this.table.free(frames[index])
      this.spare[--this.spareStart] = frames[index]
    }
  }

  /** Finds spare frames, and evicts pages if none is free. False if every page is pinned or locked. */
  private refill(): boolean {
    const { table, batch, spare } = this
    const freeings = this.threads?.freeings ?? 0
    if (freeings !== this.freeingsSeen) this.full = false
    this.freeingsSeen = freeings
    this.spareStart = 0
    this.spareEnd = 0
    for (let step = 0; !this.full && step < table.capacity && this.spareEnd < spare.length; step++) {
      const frame = this.advance()
      if (table.pageOf[frame] === 0) spare[this.spareEnd++] = frame
    }
    if (this.spareEnd > 0) return true

    this.full = true
    // The first lap passes over referenced pages, and may find no other. The second runs only in that case, since it
    // would otherwise meet the frames of the first again.
    for (let lap = 0; lap < 2 && this.spareEnd === 0; lap++) {
      for (let step = 0; step < table.capacity && this.spareEnd < spare.length; step++) {
        const frame = this.advance()
        if (lap === 0 && table.age(frame, REFERENCED)) continue
        if (this.take(frame, false, false) || table.pageOf[frame] === 0) spare[this.spareEnd++] = frame
      }
    }
    if (batch.count > 0) this.evictBatch()
    return this.spareEnd > 0
  }

  private advance(): Frame {
    const frame = this.hand
    this.hand = frame + 1 === this.table.capacity ? 0 : frame + 1
    return frame
  }

  /** Locks the frame's page and adds it to the batch. With `wait` the batch must be empty (T2). */
  private take(frame: Frame, evenIfPinned: boolean, wait: boolean): boolean {
    const { table, threads, batch } = this
    const page = table.pageOf[frame] - 1
    if (page < 0) return false
    if (wait) threads?.lock(page)
    else if (threads !== undefined && !threads.tryLock(page)) return false
    if (table.frameOf[page] === frame + 1 && (evenIfPinned || !table.isPinned(frame))) {
      batch.add(page)
      return true
    }
    threads?.unlock(page)
    return false
  }

  private evictBatch(): void {
    const { table, batch, backing } = this
    try {
      this.assertBatch(true)
      backing.evict(batch)
      for (let index = 0; index < batch.count; index++) {
        const frame = table.frameOf[batch.pages[index]] - 1
        this.writeBacks += table.dirty[frame]
        table.unpublish(batch.pages[index])
        backing.wipe(frame)
        table.free(frame)
      }
      this.evictions += batch.count
    } finally {
      this.releaseBatch()
    }
  }

  private cleanBatch(): void {
    const { table, batch, stillDirty } = this
    try {
      this.assertBatch(false)
      // The pins are read first: a page that is unpinned during the cleaning may have changed after it was read (F2).
      for (let index = 0; index < batch.count; index++) {
        stillDirty[index] = table.isPinned(table.frameOf[batch.pages[index]] - 1) ? 1 : 0
      }
      this.backing.clean(batch)
      for (let index = 0; index < batch.count; index++) {
        if (stillDirty[index] === 0) table.setDirty(table.frameOf[batch.pages[index]] - 1, false)
      }
      this.writeBacks += batch.count
    } finally {
      this.releaseBatch()
    }
  }

  private assertBatch(evicting: boolean): void {
    const { table, batch, threads, device } = this
    for (let index = 0; index < batch.count; index++) {
      const page = batch.pages[index]
      if (threads !== undefined) assertInvariant(threads.isLockedBy(page, threads.lane), 'T1', device)
      if (evicting) assertInvariant(!table.isPinned(table.frameOf[page] - 1), 'F2', device)
    }
  }

  private releaseBatch(): void {
    const { batch, threads } = this
    for (let index = 0; threads !== undefined && index < batch.count; index++) threads.unlock(batch.pages[index])
    batch.clear()
  }

  /** Adds a frame to the batch, waiting for its page if another thread has it, and empties a batch that is full. */
  private gather(frame: Frame, evicting: boolean): boolean {
    let taken = this.take(frame, !evicting, false)
    if (!taken && this.threads !== undefined && this.table.pageOf[frame] !== 0) {
      this.finishBatch(evicting)
      taken = this.take(frame, !evicting, true)
    }
    if (this.batch.count === this.batch.pages.length) this.finishBatch(evicting)
    return taken
  }

  private finishBatch(evicting: boolean): void {
    if (this.batch.count === 0) return
    if (!evicting) return this.cleanBatch()
    this.evictBatch()
    this.full = false
    this.threads?.noteFreedFrames()
  }

  /** Makes every dirty page durable. */
  cleanAll(): void {
    const { dirty } = this.table
    for (let frame = dirty.indexOf(1); frame >= 0; frame = dirty.indexOf(1, frame + 1)) this.gather(frame, false)
    this.finishBatch(false)
  }

  /** Evicts every page that is not pinned, and returns the frames that it had to leave. */
  evictAll(): Frame[] {
    const { pageOf, capacity } = this.table
    const left: Frame[] = []
    for (let frame = 0; frame < capacity; frame++)
      if (pageOf[frame] !== 0 && !this.gather(frame, true)) left.push(frame)
    this.finishBatch(true)
    return left
  }

  /**
   * Evicts a page that another thread had pinned, or returns false if it still has. The page stays locked for a
   * moment, or a thread that pins it again and again would never be caught without its pin.
   */
  evictIfUnpinned(frame: Frame): boolean {
    if (!this.take(frame, true, true)) return true
    if (this.table.isPinned(frame)) this.threads?.nap()
    const unpinned = !this.table.isPinned(frame)
    if (unpinned) this.finishBatch(true)
    else this.releaseBatch()
    return unpinned
  }

  /**
   * The timer's work on a batch of plaintext pages from frame `first` on: evicts those that went unused since its
   * last round, and cleans the other dirty ones. Returns the frame to go on from.
   */
  sweep(first: Frame): Frame {
    const { pageOf, dirty, capacity } = this.table
    let end = first
    for (let seen = 0; end < capacity && seen < this.batch.pages.length; end++) {
      if (pageOf[end] === 0) continue
      seen++
      if (!this.table.age(end, RECENT)) this.take(end, false, false)
    }
    this.finishBatch(true)
    for (let frame = first; frame < end && this.batch.count < this.batch.pages.length; frame++) {
      if (dirty[frame] !== 0) this.take(frame, false, false)
    }
    this.finishBatch(false)
    return end
  }
}
