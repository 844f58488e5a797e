// The changes that are not in the pages yet. From the top down, a reader sees:
//
//   the active generation    the latest commits, and after them the open transaction
//   the merging generation   the commits before those, which are going into the pages a step at a time
//   the leftovers            what earlier merges could not apply
//   the pages
//
// Commits pay for the merge, so that it ends before the two generations outgrow their capacity. A transaction that
// does not fit is *spilled*: it is merged into the pages by itself, behind a savepoint, and commits with a root.
//
// Invariants:
// B1. The pages get no operation of the active generation, except by a spill. Readers rely on that: see buffer/readers.ts.
// B2. While a transaction has a savepoint in the pages, every commit before it has been merged.
// B3. Enough free pages are promised to keep every logged operation as a leftover. So a merge can always end, the log
//     can always be used again, and deleting can make room on a full disk.
import { PAGE_BYTES } from '../base/bytes.js'
import type { MapId } from '../base/numbers.js'
import type { State } from '../pagemap/entry.js'
import type { Frames } from '../pagemap/frames.js'
import { FrozenView } from '../pagemap/frozen-view.js'
import { isDiskFull } from '../pagemap/space.js'
import type { PageEditor } from '../pagemap/view.js'
import { Contents } from './buffer/contents.js'
import type { BufferKeeper } from './buffer/keeper.js'
import { Leftovers } from './buffer/leftovers.js'
import { type Bytes, OPERATION_HEAD_BYTES } from './buffer/operation.js'
import { type Interest, type PinnedSource, Readers, ReadPoint, type Source } from './buffer/readers.js'
import { BUFFER_START, type BufferMark, LATEST, type WriteBuffer } from './buffer/write-buffer.js'
import type { ChangeCounts } from './derived.js'
import { Generation, type Recovered } from './generation.js'
import type { LiveHead } from './head.js'
import type { LogPoint, MergeProgress } from './log/plan.js'
import { Merge, type PageModel, type StepKind } from './merge.js'
import type { ShadowPages } from './shadow-pages.js'

/** The capacity is a share of the data, within these bounds. A larger one writes less, and takes more room and time to replay. */
const CAPACITY_SHARE = 0.75
const MIN_CAPACITY_BYTES = 4 * 1024 * 1024
export const MAX_CAPACITY_BYTES = 32 * 1024 * 1024
/** The active generation begins to be merged at this share of the capacity, and the next one has the rest meanwhile. */
const MERGE_SHARE = 0.65
/** Each deleted key that a scan has to step over brings the merge this much nearer. */
const SKIP_BYTES = 4
/** Deleting keys that a snapshot holds frees nothing, so it must leave this much of the reserve for deleting snapshots. */
const UPKEEP_RESERVE_PAGES = 12
/** A root costs two fences, so none is written to free fewer pages than this. */
const MIN_FREED_PAGES = 128
/** The map nodes above the leftovers, and their mirrors. */
const LEFTOVERS_NODE_PAGES = 10

export interface BacklogParts {
  readonly pages: ShadowPages
  readonly frames: Frames
  readonly keeper: BufferKeeper
  readonly counts: ChangeCounts
  readonly head: LiveHead
  readonly model: PageModel
  /** Writes a root for what has been merged, which frees the pages that it replaced. */
  saveProgress(): void
}

interface Merging {
  readonly generation: Generation
  /** Where its commits end. What follows went on to the next generation. */
  readonly position: number
  /** Of its operations that the pages had when the file was opened. */
  readonly recoveredCount: number
  /** It begins at its first step. */
  merge?: Merge
}

/** What has been merged since the last root, and would be again after a crash. */
interface Unsaved {
  /** Of the generations whose merge has ended. */
  size: number
  /** Of the operations that have been applied. */
  bytes: number
  /** `pagesWritten` at that root. */
  readonly pagesBefore: number
}

export class Backlog {
  private readonly parts: BacklogParts
  private readonly pages: ShadowPages
  private active: Generation
  private merging: Merging | undefined
  private loadedLeftovers: Leftovers | undefined
  /** Where each open transaction began in the active buffer, the innermost last. */
  private marks: BufferMark[] = []
  private readers: Readers
  private readonly live: Source
  /** Undefined after any change to the pages or to the list of layers. */
  private cachedContents: Contents | undefined
  private unsaved: Unsaved = { size: 0, bytes: 0, pagesBefore: 0 }

  constructor(parts: BacklogParts, { merging, mergedCount, active }: Recovered) {
    this.parts = parts
    this.pages = parts.pages
    this.active = active
    const { position } = merging.buffer
    if (position > 0) this.merging = { generation: merging, position, recoveredCount: mergedCount }
    const contentsOf = (): Contents => this.contents
    this.live = {
      get contents() {
        return contentsOf()
      },
      release() {},
    }
    this.readers = new Readers(this.live)
    this.lendFrames()
  }

  // Reading.

  /** The same object until the pages or the layers change, though operations are added to its top layer. */
  get contents(): Contents {
    if (this.cachedContents === undefined) {
      const { merging } = this
      const lowest = this.leftovers.over(this.pages.view)
      const lower = merging ? lowest.under({ buffer: merging.generation.buffer, position: merging.position }) : lowest
      this.cachedContents = lower.under({ buffer: this.active.buffer, position: LATEST })
    }
    return this.cachedContents
  }

  private get leftovers(): Leftovers {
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
    return this.pages.depth > 0 || this.active.buffer.hasKeptFrom(this.committed.length)
  }

  private get committed(): BufferMark {
    return this.marks[0] ?? this.active.buffer.mark
  }

  /** The open transaction's operations are those of this buffer from this offset on. */
  get open(): { buffer: WriteBuffer; from: number } {
    return { buffer: this.active.buffer, from: this.committed.length }
  }

  /** How many operations a merge of everything would have to apply, at most. */
  get operationCount(): number {
    return this.active.buffer.position + (this.merging?.position ?? 0)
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

  /** `kind` is what the transaction does, in case it has to be spilled. */
  add(operation: number, map: MapId, key: Bytes, value: Bytes, kind: StepKind): void {
    const bytes = OPERATION_HEAD_BYTES + key.length + value.length
    if (this.size + bytes > this.capacity) this.makeRoomFor(bytes, kind)
    this.active.buffer.add(operation, map, key, value)
    this.parts.counts.count(map)
    this.lendFrames()
  }

  private makeRoomFor(bytes: number, kind: StepKind): void {
    this.finishMerge()
    if (this.size + bytes > this.capacity && this.committed.position > 0) this.drain()
    if (this.size + bytes > this.capacity) this.spill(kind)
  }

  /** The open transaction has become a record of the log. */
  noteRecord(point: LogPoint, operationBytes: number): void {
    this.active.noteRecord(point, operationBytes)
  }

  /** Merges the open transactions into the pages, each behind its savepoint. If it throws, nothing has changed. */
  spill(kind: StepKind): void {
    const { pages } = this
    this.drain()
    const outerDepth = pages.depth
    const before = this.pin(this.contents)
    try {
      for (let depth = Math.max(outerDepth - 1, 0); depth < this.depth; depth++) {
        if (depth >= outerDepth) pages.begin()
        this.mergeTransaction(depth, kind)
      }
      if (this.active.buffer.position > 0) this.startOver(before.contents, before.contents.view.state, true)
    } catch (error) {
      pages.keepTo(outerDepth)
      pages.restore(before.contents.view.state)
      this.cachedContents = undefined
      throw error
    } finally {
      before.release()
    }
  }

  private mergeTransaction(depth: number, ownKind: StepKind): void {
    const { buffer } = this.active
    const { position } = this.marks[depth + 1] ?? buffer.mark
    const sorted = buffer.sorted(position).filter((at) => at >= this.marks[depth].length)
    if (sorted.length === 0) return
    const change = <T>(kind: StepKind, edit: (pages: PageEditor) => T): T =>
      this.change(kind === 'additions' ? ownKind : kind, edit)
    const context = { vault: this.pages.vault, model: this.parts.model, isStrict: true, change }
    const merge = new Merge(context, new Contents(this.pages.view, [{ buffer, position }]), sorted, this.leftovers)
    while (merge.step()) continue
  }

  /** Changes pages as part of the open transaction, all or nothing. */
  changeInTransaction<T>(kind: StepKind, edit: (pages: PageEditor) => T): T {
    this.spill(kind)
    this.detachReaders()
    return this.change(kind, edit)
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

  // Merging.

  /** The most that the generations may come to. */
  get capacity(): number {
    const wanted = Math.max(MIN_CAPACITY_BYTES, this.pages.space.mappedPages * PAGE_BYTES * CAPACITY_SHARE)
    return Math.min(wanted, MAX_CAPACITY_BYTES, (this.parts.frames.capacity * PAGE_BYTES) / 2)
  }

  get size(): number {
    return this.active.size + (this.merging?.generation.size ?? 0)
  }

  private lendFrames(): void {
    this.parts.frames.lend(Math.ceil((this.size + (this.loadedLeftovers?.buffer.weight ?? 0)) / PAGE_BYTES))
  }

  /** Does the share of the merge that the commits so far have to pay for. */
  keepPace(): void {
    for (;;) {
      const { active, merging, capacity } = this
      const skipped = active.buffer.skipped + (merging?.generation.buffer.skipped ?? 0)
      const pressure = active.size + skipped * SKIP_BYTES
      if (merging === undefined) {
        if (pressure < capacity * MERGE_SHARE) return
        this.beginMerge()
      } else {
        const goal = pressure / Math.max(1, capacity - merging.generation.size)
        if ((merging.merge?.share ?? 0) > goal) return
        this.step(merging, goal)
      }
    }
  }

  /** Does a step towards an empty backlog. Returns false if there was nothing to do. */
  mergeSome(): boolean {
    if (this.merging === undefined && this.committed.position > 0) this.beginMerge()
    if (this.merging === undefined) return false
    this.step(this.merging)
    return true
  }

  /** Merges every commit, and tries the leftovers again. An open transaction stays in the buffer. */
  drain(): void {
    if (this.pages.depth > 0) return
    const wasMerging = this.merging !== undefined
    this.finishMerge()
    if (this.committed.position > 0 || (!wasMerging && this.leftovers.buffer.position > 0)) this.beginMerge()
    this.finishMerge()
  }

  private finishMerge(): void {
    while (this.merging !== undefined) this.step(this.merging)
  }

  /** Makes the active generation the merging one. The open transactions go on in the next. */
  private beginMerge(): void {
    const { active, marks, committed } = this
    const next = new Generation(this.parts.keeper)
    if (active.size >= this.capacity * MERGE_SHARE) next.buffer.expectAsMuchAs(active.buffer)
    const movedMarks = marks.map(({ length }, depth) => {
      const { mark } = next.buffer
      const end = marks[depth + 1]?.length ?? active.buffer.length
      active.buffer.eachKept(length, end, (bytes, start, count) => next.buffer.addAll(bytes, start, count))
      return mark
    })
    this.replaceActive(next, this.contents, this.pages.state, true)
    this.marks = movedMarks
    this.merging = { generation: active, position: committed.position, recoveredCount: 0 }
    active.buffer.skipped = 0
  }

  private mergeOf(merging: Merging): Merge {
    if (merging.merge === undefined) {
      const {
        generation: { buffer },
        position,
        recoveredCount,
      } = merging
      const { vault, view } = this.pages
      const context = { vault, model: this.parts.model, isStrict: false, change: this.rearrange.bind(this) }
      const above = new Contents(view, [{ buffer, position }])
      merging.merge = new Merge(context, above, buffer.sorted(position), this.leftovers, recoveredCount)
    }
    return merging.merge
  }

  private step(merging: Merging, goal: number = 1): void {
    const merge = this.mergeOf(merging)
    this.freeReplacedPages(merge.nextStepPages)
    const { unappliedBytes } = merge
    const hasMore = merge.step(goal)
    this.unsaved.bytes += unappliedBytes - merge.unappliedBytes
    // The disk can then work on this step while the processor works on the next.
    if (hasMore) return this.pages.vault.device.startWriteBack()
    this.unsaved.size += merging.generation.size
    this.merging = undefined
    this.cachedContents = undefined
    this.drop(merging.generation.buffer)
  }

  /** Changes pages in a way that no reader can see, outside any transaction. */
  rearrange<T>(kind: StepKind, edit: (pages: PageEditor) => T): T {
    const result = this.change(kind, edit)
    this.parts.head.noteNewLayout()
    return result
  }

  private change<T>(kind: StepKind, edit: (pages: PageEditor) => T): T {
    const attempt = (): T => {
      this.promiseRoom(0, kind)
      return this.pages.change(kind !== 'additions', edit)
    }
    try {
      return attempt()
    } catch (error) {
      if (!isDiskFull(error, this.pages.vault) || !this.hasUnsavedProgress) throw error
      this.parts.saveProgress()
      return attempt()
    } finally {
      this.cachedContents = undefined
    }
  }

  // Room, and what a root records.

  /** Keeps B3, for the commits so far and `newBytes` more. */
  promiseRoom(newBytes: number, kind: StepKind): void {
    const { merging, unsaved } = this
    // After a crash, what no root has recorded is merged again.
    const older = unsaved.bytes + (merging ? this.mergeOf(merging).unappliedBytes : this.leftoversBytes)
    const bytes = newBytes + this.committed.length + (kind === 'leftovers' ? 0 : older)
    const pages = Math.ceil(bytes / PAGE_BYTES)
    const owed = bytes === 0 ? 0 : pages + (pages >> 5) + LEFTOVERS_NODE_PAGES
    this.pages.space.promise(owed + (kind === 'deletes' ? UPKEEP_RESERVE_PAGES : 0))
  }

  get hasUnsavedProgress(): boolean {
    return this.unsaved.size > 0 || this.pages.endedState !== this.pages.roots.durable.state
  }

  /** The size of the generations that an open after a crash would read. */
  get replaySize(): number {
    return this.unsaved.size + this.size
  }

  /** Writes a root if `count` pages are not free, and a root would free a good many. */
  freeReplacedPages(count: number): void {
    const { pages, unsaved } = this
    const replaced = pages.pagesWritten - unsaved.pagesBefore + unsaved.bytes / PAGE_BYTES
    const isWorthIt = replaced >= Math.max(MIN_FREED_PAGES, pages.vault.pageCount >> 5)
    if (isWorthIt && !pages.space.has(count + (count >> 2)) && this.hasUnsavedProgress) this.parts.saveProgress()
  }

  /** `end` is that of the log. */
  progressAt(end: LogPoint): MergeProgress {
    const { merging } = this
    const next = this.active.start ?? end
    const start = merging?.generation.start
    if (merging === undefined || start === undefined) return { start: next, mergeEnd: next.position, mergedCount: 0 }
    return { start, mergeEnd: next.position, mergedCount: merging.merge?.appliedCount ?? merging.recoveredCount }
  }

  noteSaved(): void {
    this.unsaved = { size: 0, bytes: 0, pagesBefore: this.pages.pagesWritten }
  }
}
