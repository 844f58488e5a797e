// The changes that are not in the pages yet. From the top down, a reader sees:
//
//   the active generation    the latest commits, and after them the open transaction
//   the merging generation   the commits before those, which are going into the pages a step at a time
//   the leftovers            what earlier merges could not apply
//   the pages
//
// merge/merger.ts decides when they move down.
import { PAGE_BYTES } from '../base/bytes.js'
import type { MapId } from '../base/numbers.js'
import type { State } from '../pagemap/entry.js'
import type { Frames } from '../pagemap/frames.js'
import { FrozenView } from '../pagemap/frozen-view.js'
import { type BufferPart, Contents } from './buffer/contents.js'
import type { BufferKeeper } from './buffer/keeper.js'
import { Leftovers } from './buffer/leftovers.js'
import { type Bytes, mapOf, operationEnd } from './buffer/operation.js'
import { type Interest, type PinnedSource, Readers, ReadPoint, type Source, unheldSource } from './buffer/readers.js'
import { BUFFER_START, type BufferMark, LATEST, type WriteBuffer } from './buffer/write-buffer.js'
import type { ChangeCounts } from './derived.js'
import { Generation } from './generation.js'
import type { Head } from './head.js'
import type { LogImage } from './log/image.js'
import type { LogPlan, LogPoint, MergeProgress } from './log/plan.js'
import { type LogReader, type Replayed, replayLog } from './log/replay.js'
import type { ShadowPages } from './shadow-pages.js'

export interface BacklogParts {
  readonly pages: ShadowPages
  readonly frames: Frames
  readonly keeper: BufferKeeper
  readonly counts: ChangeCounts
}

interface Merging {
  readonly generation: Generation
  /** Its commits. What follows them in the buffer went on to the next generation. */
  readonly part: BufferPart
}

const mergingUpTo = (generation: Generation, end: BufferMark): Merging => ({
  generation,
  part: { buffer: generation.buffer, from: 0, ...end },
})

export class Backlog {
  private readonly parts: BacklogParts
  private readonly pages: ShadowPages
  private active: Generation
  private merging: Merging | undefined
  private loadedLeftovers: Leftovers | undefined
  /** Where each open transaction began in the active buffer, the innermost last. */
  private marks: BufferMark[] = []
  private readers: Readers
  private readonly live: Source = unheldSource(() => this.contents)
  /** Undefined after any change to the pages or to the list of layers. */
  private cachedContents: Contents | undefined

  constructor(parts: BacklogParts) {
    this.parts = parts
    this.pages = parts.pages
    this.active = new Generation(parts.keeper)
    this.readers = new Readers(this.live)
  }

  // Taking on what the medium has.

  /** Adds the records of an image, as `replayLog` reads them, to the generations that its plan puts them in. */
  replay(image: LogImage, head: Head, from: LogPoint, onDamage?: LogReader['onDamage']): Replayed {
    const { mergeEnd } = image.plan
    const isMergeDue = (): boolean => (this.active.start?.position ?? mergeEnd) < mergeEnd
    const visit: LogReader['visit'] = (bytes, start, length, point) => {
      if (point.position >= mergeEnd && isMergeDue()) this.beginMerge(true)
      const { buffer } = this.active
      if (buffer.length === 0) buffer.expect({ length: image.length - (point.position - from.position), position: 0 })
      buffer.addAll(bytes, start, length)
      this.active.noteRecord(point, length)
      for (let at = start; at < start + length; at = operationEnd(bytes, at)) this.parts.counts.count(mapOf(bytes, at))
    }
    const replayed = replayLog(image, head, from, { visit, onDamage })
    if (isMergeDue()) this.beginMerge(false)
    this.lendFrames()
    return replayed
  }

  /** Whether the generations, which end at `end`, can be carried on to a later plan of the same log. */
  fits({ start, mergeEnd, end: planEnd }: LogPlan, end: LogPoint): boolean {
    const activeStart = (this.active.start ?? end).position
    const staysWhole = mergeEnd <= activeStart || mergeEnd >= end.position
    return end.position <= planEnd && start.position <= activeStart && staysWhole
  }

  /** Call it before the pages become those of a root whose plan `fits`. */
  prepareFor({ start, mergeEnd }: LogPlan, end: LogPoint): void {
    const isSameMerge = this.merging?.generation.start?.position === start.position
    // The pages may have more than the merging generation: a part of the active one, or a transaction that took a root.
    const mayShow = !isSameMerge && mergeEnd >= end.position
    if (mayShow) this.pinReaders()
    if (this.isMerging && !isSameMerge) this.endMerge()
  }

  /** Gives the readers of the live pages a pin of their own. If there are none, it reads nothing. */
  pinReaders(): void {
    if (this.readers.areThere) this.replaceActive(this.active, this.contents, this.pages.state, false)
  }

  /** Drops both generations. */
  clear(): void {
    this.pinReaders()
    const { buffer } = this.active
    this.active = new Generation(this.parts.keeper)
    this.drop(buffer)
    if (this.isMerging) this.endMerge()
    this.parts.counts.countAll()
  }

  // Reading.

  /** The same object until the pages or the layers change, though operations are added to its top layer. */
  get contents(): Contents {
    if (this.cachedContents === undefined) {
      const { merging } = this
      const lowest = this.leftovers.over(this.pages.view)
      const lower = merging ? lowest.under({ buffer: merging.part.buffer, position: merging.part.position }) : lowest
      this.cachedContents = lower.under({ buffer: this.active.buffer, position: LATEST })
    }
    return this.cachedContents
  }

  get leftovers(): Leftovers {
    const view = this.pages.viewOf()
    if (this.loadedLeftovers?.areThoseOf(view) !== true) {
      const loaded = new Leftovers(view, this.parts.keeper)
      if (this.loadedLeftovers !== undefined) this.drop(this.loadedLeftovers.buffer)
      this.loadedLeftovers = loaded
    }
    return this.loadedLeftovers
  }

  get hasLeftovers(): boolean {
    const { layers, unreadable } = this.contents
    return layers.length > (this.merging === undefined ? 1 : 2) || unreadable.length > 0
  }

  get leftoversBytes(): number {
    return this.hasLeftovers ? this.leftovers.buffer.length : 0
  }

  /** The contents as they are now. It writes nothing, and pins nothing until the active generation is merged. */
  enterReadPoint(interest: Interest | undefined): ReadPoint {
    return new ReadPoint(interest).join(this.readers, this.active.buffer.position)
  }

  /** Keeps contents of this file as they are now, pages and all. */
  pin(
    { view, layers, unreadable }: Contents,
    state: State = view instanceof FrozenView ? view.state : this.pages.state,
  ): PinnedSource {
    const pinned = this.pages.pin(state)
    const held = layers.map(({ buffer, position }) => ({
      buffer: buffer.hold(),
      position: Math.min(position, buffer.position),
    }))
    const release = (): void => {
      this.pages.unpin(pinned)
      for (const { buffer } of held) buffer.release()
    }
    return { contents: new Contents(pinned, held, unreadable), release }
  }

  /** The same for a state that needs no log, such as a snapshot's. */
  pinState(state: State): PinnedSource {
    const view = this.pages.viewOf(state)
    const leftovers = new Leftovers(view, this.parts.keeper)
    const source = this.pin(leftovers.over(view))
    leftovers.buffer.release()
    return source
  }

  // Transactions.

  get depth(): number {
    return this.marks.length
  }

  /** At most how many bytes of operations the open transaction has in the buffer. */
  get openBytes(): number {
    return this.active.buffer.length - this.committed.length
  }

  /** Whether the open transaction has anything to commit. */
  get hasChanged(): boolean {
    return this.pages.state !== this.pages.endedState || this.active.buffer.hasKeptFrom(this.committed.length)
  }

  /** Where the commits in the active buffer end. */
  get committed(): BufferMark {
    return this.marks[0] ?? this.active.buffer.mark
  }

  /** The open transaction's operations are those of this buffer from this offset on. */
  get open(): { buffer: WriteBuffer; from: number } {
    return { buffer: this.active.buffer, from: this.committed.length }
  }

  /** What one open transaction has added itself, before the next one inside it began. */
  partOf(depth: number): BufferPart {
    const { buffer } = this.active
    return { buffer, from: this.marks[depth].length, ...(this.marks[depth + 1] ?? buffer.mark) }
  }

  /** How many operations a merge of everything would have to apply, at most. */
  get operationCount(): number {
    return this.active.buffer.position + (this.merging?.part.position ?? 0)
  }

  begin(): void {
    this.marks.push(this.active.buffer.mark)
  }

  /** Ends the innermost transaction, and keeps its changes. */
  keep(): void {
    this.marks.pop()
    this.pages.keepTo(this.depth)
  }

  /** Ends the innermost transaction, and drops its changes. */
  rollBack(): void {
    const depth = this.depth - 1
    if (this.pages.depth > depth) {
      // All that is in the buffer came after the spill, and so after the transaction began.
      this.startOver(this.contents, this.pages.state, false)
      this.pages.rollBackTo(depth)
    } else {
      this.active.buffer.rollBackTo(this.marks[depth])
    }
    this.marks.pop()
    this.parts.counts.countAll()
  }

  /** Rolls back every open transaction, and a step that `process.exit()` has cut short. */
  abort(): void {
    if (this.pages.depth > 0 && this.merging !== undefined) this.pages.rollBackTo(0)
    while (this.depth > 0) this.rollBack()
    this.pages.rollBackTo(0)
    this.cachedContents = undefined
  }

  add(operation: number, map: MapId, key: Bytes, value: Bytes): void {
    this.active.buffer.add(operation, map, key, value)
    this.parts.counts.count(map)
    this.lendFrames()
  }

  /** The open transaction has become a record of the log. */
  noteRecord(point: LogPoint, operationBytes: number): void {
    this.active.noteRecord(point, operationBytes)
  }

  // Moving down.

  /** That of both generations. */
  get size(): number {
    return this.activeSize + (this.merging?.generation.size ?? 0)
  }

  get activeSize(): number {
    return this.active.size
  }

  /** How many deleted keys the scans have had to step over, since the last merge began. */
  get skipped(): number {
    return this.active.buffer.skipped + (this.merging?.generation.buffer.skipped ?? 0)
  }

  /** Undefined unless a generation is being merged. */
  get mergingPart(): BufferPart | undefined {
    return this.merging?.part
  }

  get isMerging(): boolean {
    return this.merging !== undefined
  }

  /** Makes the active generation the merging one. The open transactions go on in the next, which may be as large. */
  beginMerge(expectsMore: boolean): void {
    const { active, marks, committed } = this
    const next = new Generation(this.parts.keeper)
    const { length, position } = active.buffer
    if (expectsMore) next.buffer.expect({ length: length + (length >> 3), position: position + (position >> 2) })
    const movedMarks = marks.map(({ length }, depth) => {
      const { mark } = next.buffer
      const end = marks[depth + 1]?.length ?? active.buffer.length
      active.buffer.eachKept(length, end, (bytes, start, count) => next.buffer.addAll(bytes, start, count))
      return mark
    })
    this.replaceActive(next, this.contents, this.pages.state, true)
    this.marks = movedMarks
    this.merging = mergingUpTo(active, committed)
    active.buffer.skipped = 0
  }

  /** The pages and the leftovers now have all of the merging generation. */
  endMerge(): void {
    const { buffer } = (this.merging as Merging).generation
    this.merging = undefined
    this.notePagesChanged()
    this.drop(buffer)
  }

  /**
   * The pages now have all of the open transactions. `before` is what there was when they had nothing of the buffer.
   */
  endSpill(before: Contents<FrozenView>): void {
    if (this.active.buffer.position > 0) this.startOver(before, before.view.state, true)
  }

  notePagesChanged(): void {
    this.cachedContents = undefined
  }

  /** Call it before the pages change in a way that readers would see. Everything must be merged. */
  detachReaders(): void {
    if (this.readers.areThere) this.startOver(this.contents, this.pages.state, false)
    this.cachedContents = undefined
  }

  /** Drops the active generation for an empty one. */
  private startOver(shown: Contents, state: State, mayMoveReaders: boolean): void {
    const { buffer } = this.active
    this.replaceActive(new Generation(this.parts.keeper), shown, state, mayMoveReaders)
    this.marks = this.marks.map(() => BUFFER_START)
    this.drop(buffer)
  }

  /** The readers keep `shown`, with the pages of `state`. They may be moved on only if `next` shows the same. */
  private replaceActive(next: Generation, shown: Contents, state: State, mayMoveReaders: boolean): void {
    const { readers } = this
    this.readers = new Readers(this.live)
    if (mayMoveReaders) readers.moveUnaffected(this.active.buffer, this.readers, next.buffer.position)
    if (readers.areThere) readers.detach(this.pin(shown, state))
    this.active = next
    this.cachedContents = undefined
  }

  /** If a reader still holds the buffer, it is sealed: that reader may have been dropped, and would never erase it. */
  private drop(buffer: WriteBuffer): void {
    buffer.release()
    this.parts.keeper.seal(buffer)
    this.lendFrames()
  }

  private lendFrames(): void {
    this.parts.frames.lend(Math.ceil((this.size + (this.loadedLeftovers?.buffer.weight ?? 0)) / PAGE_BYTES))
  }

  /** Where the generations lie in the log, which ends at `end`. */
  progressAt(end: LogPoint, mergedCount: number): MergeProgress {
    const next = this.active.start ?? end
    const start = this.merging?.generation.start
    return { start: start ?? next, mergeEnd: next.position, mergedCount: start === undefined ? 0 : mergedCount }
  }
}
