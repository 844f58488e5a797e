// A merge puts the operations of one write buffer into the pages, in the order of their keys and a step at a time. Each
// step is all or nothing, and changes nothing that a reader sees, since the buffer stays above the pages until the end.
import { PAGE_BYTES } from '../../base/bytes.js'
import { directoryOf } from '../../pagemap/entry.js'
import { type BufferPart, Contents, IN_PAGES } from '../buffer/contents.js'
import { type Leftovers, writeLeftovers } from '../buffer/leftovers.js'
import { keyLengthOf, keyStart, mapOf } from '../buffer/operation.js'
import { LATEST } from '../buffer/write-buffer.js'
import { NO_TIME } from '../clock.js'
import { type MergeContext, Pass, STEP_PAGES } from './pass.js'

export class Merge {
  private readonly context: MergeContext
  private readonly leftovers: Leftovers
  /** The new operations go first: on a full disk their deletes may make room for the leftovers. */
  private readonly fresh: Pass
  private readonly retried: Pass

  /** Merges the operations of one part of a buffer. The pages have the first `appliedCount` already. */
  constructor(context: MergeContext, part: BufferPart, leftovers: Leftovers, appliedCount: number = 0) {
    const above = new Contents(context.view, [part])
    const sorted = part.buffer.sorted(part.position)
    const { buffer } = leftovers
    const isCurrent = (at: number): boolean =>
      above.find(mapOf(buffer.bytes, at), buffer.bytes, keyStart(at), keyLengthOf(buffer.bytes, at)) === IN_PAGES
    this.context = context
    this.leftovers = leftovers
    const own = part.from === 0 ? sorted : sorted.filter((at) => at >= part.from)
    // Only leftovers have to go once they expire: they might otherwise wait for ever for room that they no longer need.
    this.fresh = new Pass({ ...context, clock: NO_TIME }, part.buffer, own, part.length - part.from, appliedCount)
    const current = buffer.position === 0 ? new Int32Array(0) : buffer.sorted(LATEST).filter(isCurrent)
    this.retried = new Pass(context, buffer, current, buffer.length, 0)
    if (context.isStrict) this.retried.setAside(() => true)
  }

  /** How far it has come, from 0 to 1. */
  get share(): number {
    return this.fresh.share
  }

  /** About how many pages the next step writes, at most. */
  get nextStepPages(): number {
    return Math.min(STEP_PAGES, this.fresh.countLeft + Math.ceil(this.unappliedBytes / PAGE_BYTES))
  }

  /** Where a merge of the same operations could go on. */
  get appliedCount(): number {
    return this.fresh.appliedCount
  }

  /** The most that the leftovers can come to. */
  get unappliedBytes(): number {
    return this.fresh.unappliedBytes + this.retried.unappliedBytes
  }

  /** Returns whether there is more to do. It need not go past the share `goal`. */
  step(goal: number = 1): boolean {
    const pass = this.fresh.isDone ? this.retried : this.fresh
    if (!pass.isDone) pass.step(pass === this.fresh ? goal : 1)
    if (!this.fresh.isDone || !this.retried.isDone) return true
    this.saveLeftovers()
    return false
  }

  private saveLeftovers(): void {
    const { fresh, retried, leftovers } = this
    const kept = new Set(retried.offsets)
    const gone =
      leftovers.buffer.position === kept.size ? [] : leftovers.buffer.sorted(LATEST).filter((at) => !kept.has(at))
    const changed = new Set<number>()
    for (const at of fresh.offsets) changed.add(directoryOf(mapOf(fresh.buffer.bytes, at)))
    for (const at of gone) changed.add(directoryOf(mapOf(leftovers.buffer.bytes, at)))
    if (changed.size === 0) return
    for (const directory of changed)
      if (directory in leftovers.unreadable) throw leftovers.unreadable[directory] as Error
    this.context.change('leftovers', (pages) => {
      for (const directory of changed) writeLeftovers(pages, directory, [retried, fresh])
    })
  }
}
