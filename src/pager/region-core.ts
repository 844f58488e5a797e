import { PAGE_BYTES } from '../base/bytes.js'
import { hasCode, PagesealError } from '../base/errors.js'
import type { Frame } from '../base/numbers.js'
import type { EncryptedPages } from '../cipher/encrypted-pages.js'
import { Lane } from '../recovery/lane.js'
import type { Environment } from '../scm/environment.js'
import { canKeepLocks } from '../scm/media/lock.js'
import { Sweeper } from '../scm/sweeper.js'
import { PageTable, type TableMemory } from './page-table.js'
import { Pager, PIN_PATIENCE_MS } from './pager.js'
import { repairLane } from './repair.js'
import { type ThreadMemory, Threads } from './threads.js'

export interface PagerOptions {
  readonly readOnly: boolean
  readonly idleMs: number
  readonly maxPlaintextPages: number
}

export interface SharedMemory {
  readonly table: TableMemory
  readonly threads: ThreadMemory
}

/** What one thread has done to pages: see `RegionStats`. */
interface Counts {
  readonly faults: number
  readonly writeBacks: number
  readonly evictions: number
}

/**
 * The work behind one thread's `Region`, which checks the arguments. It persists, seals, sweeps and closes, and it
 * replaces the pager whenever sharing or growth needs another page table.
 */
export class RegionCore {
  readonly pages: EncryptedPages
  readonly options: PagerOptions
  pager: Pager
  sizeBytes: number
  private readonly environment: Environment
  private readonly sweeper: Sweeper
  private sweepFrom: Frame = 0
  private countsOfEarlierPagers: Counts = { faults: 0, writeBacks: 0, evictions: 0 }
  private cancelOnFailure: (() => void) | undefined

  /** With `shared`, joins a region that another thread has opened. */
  constructor(
    pages: EncryptedPages,
    sizeBytes: number,
    options: PagerOptions,
    environment: Environment,
    shared?: SharedMemory,
  ) {
    this.pages = pages
    this.sizeBytes = sizeBytes
    this.options = options
    this.environment = environment
    this.sweeper = new Sweeper(environment, options.idleMs, {
      begin: () => this.beginSweep(),
      step: () => this.stepSweep(),
      end: () => this.endSweep(),
      fail: (error) => this.failSweep(error),
    })
    if (shared === undefined) {
      this.pager = this.createPager(this.createTable(this.capacityAlone()), undefined)
      return
    }
    const table = new PageTable(shared.table)
    const threads = this.createThreads(shared.threads)
    // The pager is made twice. Joining needs one to repair a dead thread's lane, but only then is our own lane known.
    this.pager = this.createPager(table, threads)
    try {
      threads.join()
    } catch (error) {
      this.sweeper.stop()
      throw error
    }
    this.pager = this.createPager(table, threads)
    this.refresh()
  }

  private get pageCount(): number {
    return Math.ceil(this.sizeBytes / PAGE_BYTES)
  }

  /** A small region does not take the whole of `maxPlaintextBytes` until it grows. */
  private capacityAlone(): number {
    return Math.min(this.options.maxPlaintextPages, 2 ** Math.ceil(Math.log2(Math.max(this.pageCount, 1))))
  }

  private createTable(capacity: number, maxPages?: number): PageTable {
    const isVolatile = this.options.readOnly || this.pages.layout.mode === 'sealed'
    return PageTable.create(capacity, this.pageCount, isVolatile, maxPages)
  }

  private createThreads(memory: ThreadMemory): Threads {
    const threads: Threads = new Threads(memory, this.pages.layout.lanes, {
      refresh: () => this.refresh(),
      repair: (lane) => repairLane(this.pager, this.pages, threads, lane, this.options.readOnly),
      explainFailure: () => this.confirm(),
    })
    // The other threads must stop before this one unlocks pages that it has left half written.
    this.cancelOnFailure = this.pages.device.onFailure(() => threads.fail())
    return threads
  }

  private createPager(table: PageTable, threads: Threads | undefined): Pager {
    const pager = new Pager(
      table,
      new Lane(this.pages, threads?.lane ?? 0, threads),
      this.pageCount,
      threads,
      this.sweeper,
    )
    // Other threads make plaintext too, and may die before their own timers run.
    if (threads !== undefined) this.sweeper.arm()
    return pager
  }

  private replacePager(table: PageTable, threads: Threads | undefined): void {
    const counts = this.counts()
    this.pager = this.createPager(table, threads)
    this.countsOfEarlierPagers = counts
    this.sweepFrom = 0
  }

  counts(): Counts {
    const { faults, pool } = this.pager
    const earlier = this.countsOfEarlierPagers
    return {
      faults: earlier.faults + faults,
      writeBacks: earlier.writeBacks + pool.writeBacks,
      evictions: earlier.evictions + pool.evictions,
    }
  }

  /** Moves the page table to memory that other threads can join. */
  share(volumeKey: Uint8Array): SharedMemory {
    this.pages.device.check()
    if (this.pager.threads === undefined) {
      const { maxPages } = this.pages.layout
      this.seal()
      const table = this.createTable(Math.min(this.options.maxPlaintextPages, Math.max(maxPages, 1)), maxPages)
      const threads = this.createThreads(Threads.createMemory(maxPages, volumeKey))
      threads.extend(this.pageCount)
      threads.publishSize(this.sizeBytes)
      this.replacePager(table, threads)
    }
    return { table: this.pager.table.memory, threads: (this.pager.threads as Threads).memory }
  }

  /** Returns to a private page table, and makes what `share` returned invalid. Refuses while a thread is attached. */
  unshare(): void {
    const { threads } = this.pager
    if (threads === undefined) return
    threads.reapAll()
    if (threads.hasGuests) throw new PagesealError('LOCKED', 'Other threads are attached; close their handles first')
    this.finish(false)
    threads.leave()
    this.cancelOnFailure?.()
    this.replacePager(this.createTable(this.capacityAlone()), undefined)
  }

  /** Takes in pages that this thread has added to the file. */
  extend(sizeBytes: number): void {
    const { table, threads } = this.pager
    this.adopt(sizeBytes)
    if (threads !== undefined) {
      threads.publishSize(sizeBytes)
    } else if (table.capacity !== this.capacityAlone()) {
      this.seal()
      this.replacePager(this.createTable(this.capacityAlone()), undefined)
    }
  }

  /** Learns of growth by the thread that opened the file. */
  refresh(): void {
    const sizeBytes = this.pager.threads?.sizeBytes ?? this.sizeBytes
    if (sizeBytes > this.sizeBytes) this.pages.device.refresh()
    this.adopt(sizeBytes)
  }

  private adopt(sizeBytes: number): void {
    this.pager.extend(Math.ceil(sizeBytes / PAGE_BYTES))
    this.sizeBytes = sizeBytes
  }

  /** Throws if the medium has failed, or if the file is no longer locked because its owner has died. */
  check(): void {
    const { failure } = this.pages.device
    if (failure !== undefined) throw failure
    // The lock on the file ends with a terminated owner, unless the other threads can keep it.
    if (!canKeepLocks) this.pager.threads?.checkOwner()
  }

  persist(): void {
    this.pager.threads?.check()
    this.pager.pool.cleanAll()
    this.confirm()
  }

  /** Throws if what was written is lost all the same, because the file was removed or overwritten. */
  confirm(): void {
    const { device } = this.pages
    if (this.options.readOnly) device.check()
    else device.confirm()
  }

  /** Evicts every page, and waits for those that other threads have pinned. */
  seal(): void {
    const { pool, threads } = this.pager
    try {
      threads?.reapAll()
      threads?.check()
      let pinned = pool.evictAll()
      if (threads === undefined || pinned.length === 0) return
      // The wait may time out, so the pinned pages are made durable first.
      pool.cleanAll()
      this.waitUntil(threads, () => {
        pinned = pinned.filter((frame) => !pool.evictIfUnpinned(frame))
        return pinned.length === 0
      })
    } finally {
      this.pages.wipe()
    }
  }

  private waitUntil(threads: Threads, done: () => boolean): void {
    for (const startMs = performance.now(); !done(); threads.nap()) {
      threads.check()
      threads.reapAll()
      if (performance.now() - startMs > PIN_PATIENCE_MS) {
        throw new PagesealError('LOCKED', 'Another thread keeps pages pinned; let its withPages callback return')
      }
    }
  }

  private beginSweep(): boolean {
    const { threads } = this.pager
    threads?.reapAll()
    threads?.check()
    this.pages.device.check()
    this.sweepFrom = 0
    return threads?.claimSweep(this.environment.now(), this.options.idleMs) ?? true
  }

  private stepSweep(): boolean {
    this.sweepFrom = this.pager.pool.sweep(this.sweepFrom)
    return this.sweepFrom < this.pager.table.capacity
  }

  private failSweep(error: unknown): void {
    // A sweep also throws when another thread has closed the region or failed, which says nothing about this device.
    const { threads } = this.pager
    if (threads === undefined || threads.isOpen) this.pages.device.poison(error)
  }

  private endSweep(): boolean {
    this.pages.wipe()
    return this.pager.threads !== undefined || this.pager.table.count().plaintextPages > 0
  }

  /**
   * The last work of this thread. The one that opened the file stops the others, and leaves every page sealed. With
   * `confirming` it is an error if the file was removed.
   */
  finish(confirming: boolean): void {
    const { threads, pool } = this.pager
    if (threads !== undefined && threads.lane !== 0) {
      try {
        // The owner is checked before the device: once it has ended, another open may rightly have changed the file.
        threads.checkOwner()
        this.pages.device.check()
        pool.cleanAll()
        if (confirming) this.confirm()
      } catch (error) {
        // The owner's close seals our writes too.
        if (!hasCode(error, 'CLOSED')) throw error
        if (!this.options.readOnly && !threads.awaitOwner()) threads.check()
      }
      return
    }
    this.pages.device.check()
    if (threads !== undefined) {
      threads.shut()
      this.waitUntil(threads, () => threads.isQuiet)
    }
    this.seal()
    if (!confirming) return
    try {
      this.confirm()
    } catch (error) {
      // The other threads rely on this close for their writes.
      threads?.fail()
      throw error
    }
  }

  /** Erases what `finish` could not seal, and frees the lane. */
  release(): void {
    const { table, threads, backing } = this.pager
    this.sweeper.stop()
    if (threads !== undefined) {
      const alone = threads.lane === 0 ? this.abandonOthers(threads) : threads.isOrphaned && threads.isQuiet
      threads.leave()
      // The frames are wiped only when no other thread can be in a write-back, which would encrypt the zeros.
      if (!alone) return
    }
    for (let frame = 0; frame < table.capacity; frame++) if (table.pageOf[frame] !== 0) backing.wipe(frame)
  }

  /** After a close that failed: stops the other threads, and waits for the calls that they are in. */
  private abandonOthers(threads: Threads): boolean {
    if (!threads.hasFailed && this.pager.table.count().plaintextPages === 0) return true
    threads.fail()
    for (const startMs = performance.now(); !threads.isQuiet; threads.nap()) {
      if (performance.now() - startMs > PIN_PATIENCE_MS) return false
      try {
        threads.reapAll()
      } catch {
        // A dead thread's locks are freed all the same, and the caller has a failure to report already.
      }
    }
    return true
  }
}
