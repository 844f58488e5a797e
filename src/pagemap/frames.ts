import { allocateFrames, asBuffer, copyBytes, PAGE_BYTES, ZERO_PAGE } from '../base/bytes.js'
import type { Frame, LogicalPage, PhysicalPage } from '../base/numbers.js'
import type { Vault } from '../file/vault.js'
import { Sweeper } from '../scm/sweeper.js'
import type { FrameMemory } from './view.js'

/** A lookup holds a path of map nodes and a change holds a few pages, so this many are needed whatever the limit. */
const MIN_FRAMES = 32
/** The first allocation. A small file then never pays for the whole of `maxPlaintextBytes`. */
const FIRST_FRAMES = 128
const FRAMES_PER_SWEEP_STEP = 1024

// Bits of a frame's usage: used since the clock hand passed, and used since the timer last swept.
const REFERENCED = 1
const RECENT = 2

/** The dirty level of a frame that equals a page of the file. */
export const CLEAN = 0

/** Leads from the logical pages of one map to their frames. */
export type FrameIndex = Map<LogicalPage, Frame>

/**
 * The cache of a volume's or store's plaintext pages. A clean frame is found by its physical page, for any state that
 * has that page, and by its logical page in the live state. A clock hand evicts clean frames, and a timer erases those
 * that are idle. So after any call that may `take` a frame, offsets into `bytes` are out of date.
 */
export class Frames implements FrameMemory {
  readonly capacity: number
  private memory: Buffer = Buffer.alloc(0)
  private changes: number = 0
  private usedCount: number = 0
  // These are indexed by frame.
  private dirtyLevels: Int32Array = new Int32Array(0)
  private physicalPages: Int32Array = new Int32Array(0)
  private logicalPages: Float64Array = new Float64Array(0)
  private usage: Uint8Array = new Uint8Array(0)
  /** The index that leads to the frame; null when none does, and undefined when the frame is free. */
  private readonly indexes: (FrameIndex | null | undefined)[] = []
  /** By physical page: its frame plus one, or zero. */
  private byPhysicalPage: Int32Array = new Int32Array(0)
  private readonly freeFrames: Frame[] = []
  private hand: Frame = 0
  private sweepFrom: Frame = 0
  private readonly sweeper: Sweeper
  private readonly otherErasers: (() => void)[] = []

  constructor({ device, environment, settings }: Vault) {
    this.capacity = Math.max(settings.maxPlaintextPages, MIN_FRAMES)
    this.sweeper = new Sweeper(environment, settings.idleMs, {
      begin: () => true,
      step: () => this.sweepSome(),
      end: () => {
        this.eraseOthers()
        return this.usedCount > 0
      },
      fail: (error) => device.poison(error),
    })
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

  /** Has `erase` called after each sweep and at close, for plaintext that was copied out of the frames. */
  alsoErase(erase: () => void): void {
    this.otherErasers.push(erase)
  }

  private eraseOthers(): void {
    for (const erase of this.otherErasers) erase()
  }

  private enlarge(count: number): void {
    const memory = asBuffer(allocateFrames(count, false))
    memory.set(this.memory)
    this.memory.fill(0)
    this.memory = memory
    this.dirtyLevels = extended(this.dirtyLevels, new Int32Array(count))
    this.physicalPages = extended(this.physicalPages, new Int32Array(count))
    this.logicalPages = extended(this.logicalPages, new Float64Array(count))
    this.usage = extended(this.usage, new Uint8Array(count))
  }

  /** A frame that nothing leads to. It still holds whatever it held before. */
  take(): Frame {
    let frame = this.freeFrames.pop()
    if (frame === undefined && this.indexes.length < this.capacity) {
      frame = this.indexes.length
      if (frame === this.usage.length) this.enlarge(frame === 0 ? Math.min(FIRST_FRAMES, this.capacity) : this.capacity)
    }
    if (frame === undefined) {
      frame = this.findVictim()
      this.unlink(frame)
    } else {
      if (this.usedCount === 0) this.sweeper.arm()
      this.usedCount++
    }
    this.indexes[frame] = null
    this.usage[frame] = RECENT
    this.changes++
    return frame
  }

  /** The working set keeps a quarter of the frames clean, so the hand always finds one. */
  private findVictim(): Frame {
    const { usage, dirtyLevels, capacity } = this
    for (;;) {
      const frame = this.hand
      this.hand = frame + 1 === capacity ? 0 : frame + 1
      if ((usage[frame] & REFERENCED) !== 0) usage[frame] &= ~REFERENCED
      else if (dirtyLevels[frame] === CLEAN) return frame
    }
  }

  /** Erases a frame and frees it. */
  release(frame: Frame): void {
    this.unlink(frame)
    copyBytes(ZERO_PAGE, 0, this.memory, frame * PAGE_BYTES, PAGE_BYTES)
    this.dirtyLevels[frame] = CLEAN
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
    this.usage[frame] = REFERENCED | RECENT
  }

  /** `CLEAN`, or the number by which the working set knows the transaction that changed the frame. */
  dirtyLevel(frame: Frame): number {
    return this.dirtyLevels[frame]
  }

  /** A dirty frame is never evicted or swept. */
  setDirtyLevel(frame: Frame, level: number): void {
    this.dirtyLevels[frame] = level
  }

  /** The frame that holds a physical page, or -1. */
  find(page: PhysicalPage): Frame {
    return page < this.byPhysicalPage.length ? this.byPhysicalPage[page] - 1 : -1
  }

  /** Says which physical page the frame equals; zero for none. */
  setPhysical(frame: Frame, page: PhysicalPage): void {
    if (this.physicalPages[frame] !== 0) {
      this.byPhysicalPage[this.physicalPages[frame]] = 0
      this.changes++
    }
    this.physicalPages[frame] = page
    if (page === 0) return
    if (page >= this.byPhysicalPage.length) {
      this.byPhysicalPage = extended(this.byPhysicalPage, new Int32Array(2 * page + 64))
    }
    this.byPhysicalPage[page] = frame + 1
  }

  /** Enters the frame in an index, from which it is removed again when it is evicted. */
  setLogical(frame: Frame, index: FrameIndex, page: LogicalPage): void {
    index.set(page, frame)
    this.indexes[frame] = index
    this.logicalPages[frame] = page
  }

  /** Releases some of the clean frames that went unused since the last sweep. Says whether there are more to look at. */
  private sweepSome(): boolean {
    const end = Math.min(this.sweepFrom + FRAMES_PER_SWEEP_STEP, this.indexes.length)
    for (let frame = this.sweepFrom; frame < end; frame++) {
      if (this.indexes[frame] === undefined || this.dirtyLevels[frame] !== CLEAN) continue
      if ((this.usage[frame] & RECENT) === 0) this.release(frame)
      else this.usage[frame] &= ~RECENT
    }
    this.sweepFrom = end < this.indexes.length ? end : 0
    return this.sweepFrom > 0
  }

  /** Stops the timer, erases everything and gives the memory back. */
  destroy(): void {
    this.sweeper.stop()
    this.memory.fill(0, 0, this.indexes.length * PAGE_BYTES)
    this.memory = Buffer.alloc(0)
    this.usedCount = 0
    this.eraseOthers()
  }
}

function extended<T extends Int32Array | Float64Array | Uint8Array>(old: T, larger: T): T {
  larger.set(old)
  return larger
}
