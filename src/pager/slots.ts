import { Batch } from '../recovery/batch.js'
import type { Layout } from '../scm/layout.js'
import type { Backing } from './backing.js'
import { type PageTable, RECENT, REFERENCED } from './page-table.js'
import type { Threads } from './threads.js'

/** One thread's way of giving slots out and taking them back: by a clock hand, on demand, or when idle. */
export class Slots {
  /** Pages made durable by `clean` or eviction, and pages whose plaintext was removed. */
  writeBacks: number = 0
  evictions: number = 0
  /** No free slot was found, and none has been freed since but by eviction. */
  full: boolean = false
  private readonly table: PageTable
  private readonly backing: Backing
  private readonly threads: Threads | undefined
  /** Locked pages that wait to be cleaned or retired together. */
  private readonly batch: Batch
  private readonly evictionPages: number
  /** Slots that were free when last seen, in the order they will be used. */
  private readonly spare: Int32Array
  private spareStart: number = 0
  private spareEnd: number = 0
  private readonly stillDirty: Uint8Array
  private hand: number
  private dropsSeen: number = 0

  constructor(table: PageTable, backing: Backing, layout: Layout, threads: Threads | undefined) {
    this.table = table
    this.backing = backing
    this.threads = threads
    this.batch = new Batch(layout)
    this.evictionPages = Math.max(1, Math.min(layout.runPages, table.capacity >> 3))
    this.spare = new Int32Array(this.evictionPages)
    this.stillDirty = new Uint8Array(layout.runPages)
    // The golden ratio keeps the hands of any number of lanes apart.
    this.hand = Math.floor((((threads?.lane ?? 0) * 0.618) % 1) * table.capacity)
  }

  /** Claims a slot for each of up to `count` consecutive pages, and returns how many. It never waits. */
  claim(page: number, count: number, slots: Int32Array): number {
    let claimed = 0
    while (claimed < count) {
      if (this.spareStart === this.spareEnd && (claimed > 0 || !this.refill())) break
      const slot = this.spare[this.spareStart++]
      if (Atomics.compareExchange(this.table.pageOf, slot, 0, page + claimed + 1) === 0) slots[claimed++] = slot
    }
    return claimed
  }

  /** Returns the slots `from..to` of the last claim, unused, to be given out next. */
  giveBack(slots: Int32Array, from: number, to: number): void {
    for (let index = to - 1; index >= from; index--) {
      this.table.free(slots[index])
      this.spare[--this.spareStart] = slots[index]
    }
  }

  private refill(): boolean {
    const { table, batch, spare } = this
    const drops = this.threads?.drops ?? 0
    if (drops !== this.dropsSeen) this.full = false
    this.dropsSeen = drops
    this.spareStart = this.spareEnd = 0
    for (let step = 0; !this.full && step < table.capacity && this.spareEnd < spare.length; step++) {
      const slot = this.advance()
      if (table.pageOf[slot] === 0) spare[this.spareEnd++] = slot
    }
    if (this.spareEnd > 0) return true

    this.full = true
    // The first lap may do no more than clear references. A second one after a find would meet that slot again.
    for (let lap = 0; lap < 2 && this.spareEnd === 0; lap++) {
      for (let step = 0; step < table.capacity && this.spareEnd < spare.length; step++) {
        const slot = this.advance()
        if (lap === 0 && (table.usage[slot] & REFERENCED) !== 0) table.usage[slot] &= ~REFERENCED
        else if (this.take(slot, false, false) || table.pageOf[slot] === 0) spare[this.spareEnd++] = slot
      }
    }
    if (batch.count > 0) this.retireBatch()
    return this.spareEnd > 0
  }

  private advance(): number {
    const slot = this.hand
    this.hand = slot + 1 === this.table.capacity ? 0 : slot + 1
    return slot
  }

  /** Locks the slot's page and adds it to the batch. With `wait` the batch must be empty. */
  private take(slot: number, evenIfPinned: boolean, wait: boolean): boolean {
    const { table, threads, batch } = this
    const page = table.pageOf[slot] - 1
    if (page < 0) return false
    if (wait) threads?.lock(page)
    else if (threads !== undefined && !threads.tryLock(page)) return false
    if (table.slotOf[page] === slot + 1 && (evenIfPinned || Atomics.load(table.pins, slot) === 0)) {
      batch.add(page)
      return true
    }
    threads?.unlock(page)
    return false
  }

  private retireBatch(): void {
    const { table, batch, backing } = this
    try {
      backing.retire(batch)
      for (let index = 0; index < batch.count; index++) {
        const slot = table.slotOf[batch.pages[index]] - 1
        this.writeBacks += table.dirty[slot]
        table.slotOf[batch.pages[index]] = 0
        backing.wipe(slot)
        table.free(slot)
      }
      this.evictions += batch.count
    } finally {
      this.releaseBatch()
    }
  }

  private cleanBatch(): void {
    const { table, batch, stillDirty } = this
    try {
      // A pinned page can be written at any moment, so it stays dirty.
      for (let index = 0; index < batch.count; index++) {
        stillDirty[index] = Atomics.load(table.pins, table.slotOf[batch.pages[index]] - 1) === 0 ? 0 : 1
      }
      this.backing.clean(batch)
      for (let index = 0; index < batch.count; index++) {
        table.dirty[table.slotOf[batch.pages[index]] - 1] &= stillDirty[index]
      }
      this.writeBacks += batch.count
    } finally {
      this.releaseBatch()
    }
  }

  private releaseBatch(): void {
    const { batch, threads } = this
    for (let index = 0; threads !== undefined && index < batch.count; index++) threads.unlock(batch.pages[index])
    batch.count = 0
  }

  /** Adds a slot to the batch, waiting for its page if another thread has it, and empties a batch that is full. */
  private gather(slot: number, retiring: boolean): boolean {
    let taken = this.take(slot, !retiring, false)
    if (!taken && this.threads !== undefined && this.table.pageOf[slot] !== 0) {
      this.finishBatch(retiring)
      taken = this.take(slot, !retiring, true)
    }
    if (this.batch.count === this.batch.pages.length) this.finishBatch(retiring)
    return taken
  }

  private finishBatch(retiring: boolean): void {
    if (this.batch.count === 0) return
    if (!retiring) return this.cleanBatch()
    this.retireBatch()
    this.full = false
    this.threads?.noteDrops()
  }

  /** Makes every dirty page durable. */
  cleanAll(): void {
    const { dirty } = this.table
    for (let slot = dirty.indexOf(1); slot >= 0; slot = dirty.indexOf(1, slot + 1)) this.gather(slot, false)
    this.finishBatch(false)
  }

  /** Retires every page that is not pinned, and returns the slots of those that may have been. */
  retireAll(): number[] {
    const { pageOf, capacity } = this.table
    const left: number[] = []
    for (let slot = 0; slot < capacity; slot++) if (pageOf[slot] !== 0 && !this.gather(slot, true)) left.push(slot)
    this.finishBatch(true)
    return left
  }

  /**
   * Retires a page that another thread had pinned, or returns false if it still has. The page stays locked for a
   * moment, or a thread that pins it again and again would never be caught without its pin.
   */
  retireIfUnpinned(slot: number): boolean {
    const { pins } = this.table
    if (!this.take(slot, true, true)) return true
    if (Atomics.load(pins, slot) !== 0) this.threads?.nap()
    const unpinned = Atomics.load(pins, slot) === 0
    if (unpinned) this.finishBatch(true)
    else this.releaseBatch()
    return unpinned
  }

  /**
   * The timer's work on a batch of plaintext pages from slot `first` on: retires those that went unused since its
   * last round, and cleans the other dirty ones. Returns the slot to go on from.
   */
  sweep(first: number): number {
    const { pageOf, usage, dirty, capacity } = this.table
    let end = first
    for (let seen = 0; end < capacity && seen < this.batch.pages.length; end++) {
      if (pageOf[end] === 0) continue
      seen++
      if ((usage[end] & RECENT) === 0) this.take(end, false, false)
      else usage[end] &= ~RECENT
    }
    this.finishBatch(true)
    for (let slot = first; slot < end && this.batch.count < this.batch.pages.length; slot++) {
      if (dirty[slot] !== 0) this.take(slot, false, false)
    }
    this.finishBatch(false)
    return end
  }
}
