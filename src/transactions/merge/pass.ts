// One pass over some sorted operations of a buffer. A step that meets damage or a full disk is tried again with less,
// until the single operations that cannot be applied are found. Those are left over, and the pass goes on.
import { hasCode } from '../../base/errors.js'
import type { Vault } from '../../file/vault.js'
import { NO_ENTRY } from '../../pagemap/entry.js'
import { isDiskFull } from '../../pagemap/space.js'
import type { PageEditor, View } from '../../pagemap/view.js'
import { CLEAR, isLivePut, kindOf, mapOf, operationEnd } from '../buffer/operation.js'
import type { WriteBuffer } from '../buffer/write-buffer.js'
import type { Clock } from '../clock.js'
import type { PageModel } from './page-model.js'

/** About how many pages a step changes. Each step also writes the map nodes above them. */
export const STEP_PAGES = 256
/** A step is not made smaller than this to keep pace, since it would then write mostly map nodes. */
const MIN_STEP_OPERATIONS = 256
/** A step that has failed is tried with fewer pages, and with at most this many operations for each. */
const OPERATIONS_PER_PAGE = 256
const PREFETCHED_OPERATIONS = 2048

/** What a step does, which decides how much of the free space it may use. */
export type StepKind = 'additions' | 'deletes' | 'upkeep' | 'leftovers'

export interface MergeContext {
  readonly vault: Vault
  readonly view: View
  readonly model: PageModel
  /** Puts that have expired by it are applied as deletes. */
  readonly clock: Clock
  /** Leaves nothing over, and throws instead. That is for a transaction that can still fail. */
  readonly isStrict: boolean
  /** Changes pages all or nothing. */
  change<T>(kind: StepKind, edit: (pages: PageEditor) => T): T
}

export class Pass {
  readonly buffer: WriteBuffer
  /** The offsets of those that could not be applied. */
  readonly offsets: number[] = []
  private readonly context: MergeContext
  private sorted: Int32Array
  private next: number = 0
  /** How many of the first operations are all in the pages. */
  private unbroken: number = 0
  private bytesLeft: number = 0
  private stepPages: number = STEP_PAGES
  /** The disk is full, so the puts have been set aside and the rest may use the reserve. */
  private onlyRemoves: boolean = false

  /** `bytes` is at least those of `sorted`. */
  constructor(context: MergeContext, buffer: WriteBuffer, sorted: Int32Array, bytes: number, appliedCount: number) {
    this.context = context
    this.buffer = buffer
    this.sorted = sorted
    this.next = Math.min(appliedCount, sorted.length)
    this.unbroken = this.next
    this.bytesLeft = bytes - this.bytesOf(0, this.next)
  }

  get isDone(): boolean {
    return this.next === this.sorted.length
  }

  get share(): number {
    return this.isDone ? 1 : this.next / this.sorted.length
  }

  get countLeft(): number {
    return this.sorted.length - this.next
  }

  get appliedCount(): number {
    return this.unbroken
  }

  /** At least those of the operations that are not in the pages. */
  get unappliedBytes(): number {
    return this.bytesLeft
  }

  private bytesOf(from: number, to: number): number {
    const { sorted } = this
    const { bytes } = this.buffer
    let sum = 0
    for (let index = from; index < to; index++) sum += operationEnd(bytes, sorted[index]) - sorted[index]
    return sum
  }

  /** It stops once it has come to the share `goal`, if not before. */
  step(goal: number): void {
    const { context, next } = this
    const count = Math.max(MIN_STEP_OPERATIONS, Math.floor(goal * this.sorted.length) + 1 - next)
    const isClear = kindOf(this.buffer.bytes, this.sorted[next]) === CLEAR
    try {
      const kind = isClear ? 'upkeep' : this.onlyRemoves ? 'deletes' : 'additions'
      this.next = context.change(kind, (pages) => (isClear ? this.clear(pages) : this.apply(pages, count)))
    } catch (error) {
      const isFull = isDiskFull(error, context.vault)
      if (context.isStrict || isClear || !(isFull || hasCode(error, 'CORRUPT'))) throw error
      return this.retreat(isFull)
    }
    this.bytesLeft -= this.bytesOf(next, this.next)
    if (this.offsets.length === 0 && !this.onlyRemoves) this.unbroken = this.next
    this.stepPages = Math.min(2 * this.stepPages, STEP_PAGES)
    if (this.isDone) this.countFailures()
  }

  /** Versions that were replaced within the buffer have counted until now. */
  private countFailures(): void {
    this.bytesLeft = this.offsets.reduce((sum, at) => sum + operationEnd(this.buffer.bytes, at) - at, 0)
  }

  private clear(pages: PageEditor): number {
    const maps = this.context.model.mapsOf(mapOf(this.buffer.bytes, this.sorted[this.next]))
    pages.setTops(() => maps.map((map) => [map, NO_ENTRY]))
    return this.next + 1
  }

  /** Goes on through further maps while the step has room, so that many small collections take few steps. */
  private apply(pages: PageEditor, count: number): number {
    const { sorted, stepPages } = this
    const { model, clock } = this.context
    const { bytes } = this.buffer
    const end = Math.min(
      sorted.length,
      this.next + (stepPages === 1 ? 1 : Math.min(count, stepPages * OPERATIONS_PER_PAGE)),
    )
    // The operations lie all over the buffer. This loop has the processor fetch many of them at once.
    this.bytesOf(this.next, Math.min(end, this.next + PREFETCHED_OPERATIONS))
    let from = this.next
    for (let room = stepPages; from < end && room > 0;) {
      const map = mapOf(bytes, sorted[from])
      const to = firstWhere(from, end, (index) => mapOf(bytes, sorted[index]) !== map)
      const stopped = model.apply(pages, { map, bytes, offsets: sorted, from, to, clock }, room)
      room -= stopped < to ? room : to - from + 2
      from = stopped
    }
    return from
  }

  /** After a failed step: tries less. Once that is a single operation, it is left over. */
  private retreat(isFull: boolean): void {
    if (this.stepPages > 1) {
      this.stepPages = Math.ceil(this.stepPages / 4)
    } else if (!isFull) {
      this.offsets.push(this.sorted[this.next])
      this.next++
    } else {
      this.setAside((bytes, at) => this.onlyRemoves || isLivePut(bytes, at, this.context.clock))
      this.onlyRemoves = true
    }
    if (this.isDone) this.countFailures()
  }

  /** Leaves over those of the remaining operations that are chosen. */
  setAside(isChosen: (bytes: Uint8Array, at: number) => boolean): void {
    const rest: number[] = []
    // Each is asked about once, since the answer may depend on the clock.
    for (const at of this.sorted.subarray(this.next)) {
      const list = isChosen(this.buffer.bytes, at) ? this.offsets : rest
      list.push(at)
    }
    this.sorted = Int32Array.from(rest)
    this.next = 0
  }
}

/** The first index from which `holds` is true of all. */
function firstWhere(low: number, high: number, holds: (index: number) => boolean): number {
  while (low < high) {
    const middle = (low + high) >> 1
    if (holds(middle)) high = middle
    else low = middle + 1
  }
  return low
}
