// How the threads of a shared region keep out of each other's way.
//
// Terms:
// owner    The thread that opened the file. It has lane 0. A guest is a thread that has attached, with another lane.
// token    A number that names a thread, and by which others can tell whether it still runs: see liveness.ts.
// holder   The entry in shared memory that has the token of a lane's thread, or zero for a free lane.
// state    One word in shared memory that says whether the region is open, closing, closed, failed or orphaned.
// reap     To repair and free the lane of a thread that has died.
//
// Invariants:
// T1. A page's frame, plaintext and record change only under that page's lock, a byte that names the holding lane.
// T2. A thread waits for a page only while it holds no other, so there is no deadlock.
// T3. A lane is run by the thread whose token it holds. Whoever swaps a dead thread's token for its own replays the
//     lane and frees its locks; if that thread dies too, the next one starts over.
// T4. A thread checks the state after taking a lock. So once the state is not open and every lock has been seen
//     free, the owner is alone.
import { allocate, asBuffer, copySecret, isZero } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { PhysicalPage } from '../base/numbers.js'
import { sleep } from '../base/sleep.js'
import type { StripeLocks } from '../scm/bitmap.js'
import { MAX_LANES } from '../scm/layout.js'
import { isAlive, threadToken } from './liveness.js'

export interface ThreadMemory {
  readonly control: SharedArrayBuffer
  readonly locks: SharedArrayBuffer
}

export interface ThreadEvents {
  /** The region may have grown. */
  refresh(): void
  /** Repairs what the dead thread of a lane left. Its page locks are still held. */
  repair(lane: number): void
  /** Some thread has failed. Throws the cause, if this thread can see it too. */
  explainFailure(): void
}

const OPEN = 0
/** The owner is sealing the pages. */
const CLOSING = 1
/** Every write of every thread is durable. */
const CLOSED = 2
const FAILED = 3
/** The owner ended without closing. */
const ORPHANED = 4

// The control block, in bytes. Each group starts a cache line.
const STATE_AT = 0
const FREEINGS_AT = 64
const SIZE_AT = 128
const SWEPT_AT = 136
const HOLDERS_AT = 192
const STRIPES_AT = HOLDERS_AT + MAX_LANES * 8
const STRIPES = 32
/** Last, so that printing the block does not show it. */
const KEY_AT = STRIPES_AT + STRIPES * 64
const CONTROL_BYTES = KEY_AT + 64

/** A holder is a token shifted to make room for this bit, which says that the thread is only reaping the lane. */
const REPAIRING = 1n

/**
 * A thread that waits for a lock spins first, then sleeps, and now and then asks whether the lock's holder has died.
 */
const SPINS = 200
const NAP_MS = 0.05
const NAPS_BETWEEN_CHECKS = 20

export class Threads implements StripeLocks {
  readonly memory: ThreadMemory
  /** Zero for the thread that opened the file. */
  lane: number = 0
  private readonly events: ThreadEvents
  private readonly lanes: number
  private readonly words: Int32Array
  private readonly longs: BigInt64Array
  private readonly holders: BigInt64Array
  private locks: Uint8Array
  /** The state in which this thread may work. */
  private expectedState: number = OPEN

  constructor(memory: ThreadMemory, lanes: number, events: ThreadEvents) {
    this.memory = memory
    this.lanes = lanes
    this.events = events
    this.words = new Int32Array(memory.control)
    this.longs = new BigInt64Array(memory.control)
    this.holders = new BigInt64Array(memory.control, HOLDERS_AT, lanes)
    this.locks = new Uint8Array(memory.locks, 0, 0)
  }

  static createMemory(maxPages: number, key: Uint8Array): ThreadMemory {
    const control = new SharedArrayBuffer(CONTROL_BYTES)
    new Uint8Array(control).set(key, KEY_AT)
    new BigInt64Array(control, HOLDERS_AT)[0] = ownHolder()
    return { control, locks: allocate(maxPages, () => new SharedArrayBuffer(0, { maxByteLength: maxPages })) }
  }

  /** A copy of the volume key, which the owner erases only after it has left the open state. */
  static keyIn({ control }: ThreadMemory, keyBytes: number): Uint8Array {
    const key = copySecret(new Uint8Array(control, KEY_AT, keyBytes))
    const state = Atomics.load(new Int32Array(control), STATE_AT / 4)
    if (state === OPEN) return key
    key.fill(0)
    throw stateError(state)
  }

  /** Takes a free lane, or that of a thread that has died. */
  join(): void {
    this.checkOwner()
    for (let worthWaiting = true; worthWaiting; this.nap()) {
      worthWaiting = false
      for (const takingOver of [false, true]) {
        for (let lane = 1; lane < this.lanes; lane++) {
          const holder = Atomics.load(this.holders, lane)
          if (holder !== 0n && (!takingOver || isHolderAlive(holder))) {
            worthWaiting ||= (holder & REPAIRING) !== 0n
          } else if (Atomics.compareExchange(this.holders, lane, holder, ownHolder()) === holder) {
            this.lane = lane
            if (holder !== 0n) this.cleanUp(lane)
            return
          } else {
            worthWaiting = true
          }
        }
      }
    }
    throw new PagesealError(
      'LOCKED',
      `All ${this.lanes} lanes are in use; close one, or create the region with more lanes`,
    )
  }

  /** A guest frees its lane. The owner ends the sharing, which counts as a failure unless `shut` came first. */
  leave(): void {
    if (this.lane !== 0) {
      Atomics.store(this.holders, this.lane, 0n)
      return
    }
    this.changeState(OPEN, FAILED)
    this.changeState(CLOSING, CLOSED)
    this.eraseKey()
  }

  private eraseKey(): void {
    new Uint8Array(this.memory.control).fill(0, KEY_AT)
  }

  private get state(): number {
    return Atomics.load(this.words, STATE_AT / 4)
  }

  private changeState(from: number, to: number): void {
    Atomics.compareExchange(this.words, STATE_AT / 4, from, to)
  }

  /** Waits for an owner that is closing, and says whether it has made everything durable. */
  awaitOwner(): boolean {
    for (this.noticeDeadOwner(); this.state === CLOSING; this.noticeDeadOwner()) this.nap()
    return this.state === CLOSED
  }

  /** Like `check`, and also asks the system whether the owner still runs. */
  checkOwner(): void {
    this.noticeDeadOwner()
    this.check()
  }

  private noticeDeadOwner(): void {
    if (isHolderAlive(Atomics.load(this.holders, 0))) return
    // Nobody is left to close the file, so the others stop and leave it to the next open.
    this.changeState(OPEN, ORPHANED)
    this.changeState(CLOSING, ORPHANED)
    this.eraseKey()
  }

  get hasGuests(): boolean {
    return this.holders.some((_, lane) => lane > 0 && Atomics.load(this.holders, lane) !== 0n)
  }

  get sizeBytes(): number {
    return Number(Atomics.load(this.longs, SIZE_AT / 8))
  }

  publishSize(sizeBytes: number): void {
    Atomics.store(this.longs, SIZE_AT / 8, BigInt(sizeBytes))
  }

  /** Counts the seals, sweeps and repairs that freed frames, so that a full pool knows when to search again. */
  get freeings(): number {
    return Atomics.load(this.words, FREEINGS_AT / 4)
  }

  noteFreedFrames(): void {
    Atomics.add(this.words, FREEINGS_AT / 4, 1)
  }

  /** True for one thread in each period. */
  claimSweep(nowMs: number, periodMs: number): boolean {
    const last = Atomics.load(this.longs, SWEPT_AT / 8)
    if (Math.abs(nowMs - Number(last)) < periodMs * 0.9) return false
    return Atomics.compareExchange(this.longs, SWEPT_AT / 8, last, BigInt(Math.floor(nowMs))) === last
  }

  extend(pageCount: number): void {
    const { locks } = this.memory
    if (locks.byteLength < pageCount) allocate(pageCount, () => locks.grow(pageCount))
    if (this.locks.length < pageCount) this.locks = new Uint8Array(locks, 0, pageCount)
  }

  get isOpen(): boolean {
    return this.state === this.expectedState
  }

  get hasFailed(): boolean {
    return this.state === FAILED
  }

  get isOrphaned(): boolean {
    return this.state === ORPHANED
  }

  /** False once the file may belong to another open, or must be left as it is for one. */
  get ownsFile(): boolean {
    return this.state <= CLOSING
  }

  check(): void {
    if (this.isOpen) return
    if (this.hasFailed) this.events.explainFailure()
    throw stateError(this.state)
  }

  fail(): void {
    Atomics.store(this.words, STATE_AT / 4, FAILED)
  }

  /** Shuts the other threads out. They may still hold locks: see `isQuiet`. */
  shut(): void {
    this.changeState(OPEN, CLOSING)
    this.expectedState = CLOSING
  }

  /** No thread holds a page lock. */
  get isQuiet(): boolean {
    return isZero(this.locks)
  }

  tryLock(page: PhysicalPage): boolean {
    if (page >= this.locks.length) this.events.refresh()
    if (Atomics.compareExchange(this.locks, page, 0, this.lane + 1) !== 0) return false
    if (this.isOpen) return true
    this.unlock(page)
    return false
  }

  lock(page: PhysicalPage): void {
    for (let attempt = 0; !this.tryLock(page); attempt++) this.waitFor(Atomics.load(this.locks, page) - 1, attempt)
  }

  unlock(page: PhysicalPage): void {
    Atomics.store(this.locks, page, 0)
  }

  isLockedBy(page: PhysicalPage, lane: number): boolean {
    return this.locks[page] === lane + 1
  }

  lockStripe(stripe: number): void {
    const index = stripeIndex(stripe)
    for (let attempt = 0; ; attempt++) {
      const lock = Atomics.compareExchange(this.words, index, 0, this.lane + 1)
      if (lock === 0) return
      // A batch that is under way is finished even while the owner closes, so only a failure ends this wait.
      if (!this.ownsFile) this.check()
      this.pause(lock - 1, attempt)
    }
  }

  unlockStripe(stripe: number): void {
    Atomics.store(this.words, stripeIndex(stripe), 0)
  }

  private waitFor(lane: number, attempt: number): void {
    this.check()
    if (lane >= 0) this.pause(lane, attempt)
  }

  private pause(lane: number, attempt: number): void {
    if (attempt < SPINS) return
    this.nap()
    if ((attempt - SPINS) % NAPS_BETWEEN_CHECKS !== 0) return
    if (Atomics.load(this.holders, lane) >> 1n === threadToken()) {
      throw new PagesealError('LOCKED', 'This thread is already inside a call that holds the page; let it return first')
    }
    this.reap(lane)
  }

  nap(): void {
    sleep(NAP_MS)
  }

  reapAll(): void {
    for (let lane = 0; lane < this.lanes; lane++) if (lane !== this.lane) this.reap(lane)
  }

  private reap(lane: number): void {
    if (lane === 0) return this.noticeDeadOwner()
    const holder = Atomics.load(this.holders, lane)
    if (holder === 0n || isHolderAlive(holder)) return
    if (Atomics.compareExchange(this.holders, lane, holder, ownHolder() | REPAIRING) !== holder) return
    try {
      this.cleanUp(lane)
    } finally {
      Atomics.store(this.holders, lane, 0n)
    }
  }

  /** Repairs a dead thread's lane, whose holder this thread has replaced, and frees its locks (T3). */
  private cleanUp(lane: number): void {
    for (let stripe = 0; stripe < STRIPES; stripe++)
      Atomics.compareExchange(this.words, stripeIndex(stripe), lane + 1, 0)
    try {
      this.events.refresh()
      this.events.repair(lane)
    } catch (error) {
      this.fail()
      throw error
    } finally {
      // After a failure nobody can use the pages (T4), but the owner's close still waits for their locks.
      const locks = asBuffer(this.locks)
      for (let page = locks.indexOf(lane + 1); page >= 0; page = locks.indexOf(lane + 1, page + 1)) this.unlock(page)
      this.noteFreedFrames()
    }
  }

  holdsLocks(lane: number): boolean {
    return asBuffer(this.locks).includes(lane + 1)
  }
}

function ownHolder(): bigint {
  return threadToken() << 1n
}

function isHolderAlive(holder: bigint): boolean {
  return isAlive(holder >> 1n)
}

function stripeIndex(stripe: number): number {
  return (STRIPES_AT + (stripe % STRIPES) * 64) / 4
}

function stateError(state: number): PagesealError {
  if (state === FAILED) {
    return new PagesealError('IO', 'A write failed in one of the threads; close the region and open it again')
  }
  const event = state === ORPHANED ? 'has ended, and writes that were not persisted are lost' : 'has closed it'
  return new PagesealError('CLOSED', `The thread that opened this region ${event}; close this handle too`)
}
