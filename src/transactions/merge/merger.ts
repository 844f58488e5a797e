// Decides when the backlog goes into the pages. Commits pay for a merge in steps, so that it ends before the two
// generations outgrow their capacity. A transaction that does not fit is *spilled*: it is merged by itself, behind a
// savepoint of the pages, and commits with a root.
//
// Invariants:
// M1. The pages get no operation of the active generation, except by a spill. Readers rely on that: see
//     buffer/readers.ts.
// M2. While a transaction has a savepoint of the pages, every commit before it has been merged.
// M3. Enough free pages are promised to keep every logged operation as a leftover. So a merge can always end, the log
//     can always be used again, and deleting can make room on a full disk.
import { PAGE_BYTES } from '../../base/bytes.js'
import { isDiskFull } from '../../pagemap/space.js'
import type { PageEditor } from '../../pagemap/view.js'
import type { Backlog } from '../backlog.js'
import type { BufferPart } from '../buffer/contents.js'
import type { Clock } from '../clock.js'
import type { LiveHead } from '../head.js'
import type { LogPoint, MergeProgress } from '../log/plan.js'
import type { ShadowPages } from '../shadow-pages.js'
import { Merge } from './merge.js'
import type { PageModel } from './page-model.js'
import type { StepKind } from './pass.js'

/**
 * The capacity is a share of the data, within these bounds. A larger one writes less, and takes more room and time to
 * replay.
 */
const CAPACITY_SHARE = 0.75
const MIN_CAPACITY_BYTES = 4 * 1024 * 1024
export const MAX_CAPACITY_BYTES = 32 * 1024 * 1024
/** The active generation begins to be merged at this share of the capacity, and the next one has the rest meanwhile. */
const MERGE_SHARE = 0.65
/** Each deleted key that a scan has to step over brings the merge this much nearer. */
const SKIP_BYTES = 4
/**
 * Deleting keys that a snapshot holds frees nothing, so it must leave this much of the reserve for deleting snapshots.
 */
const UPKEEP_RESERVE_PAGES = 12
/** A root costs two fences, so none is written to free fewer pages than this. */
const MIN_FREED_PAGES = 128
/** After a crash the first commit has to merge again what no root has recorded, so one is written this often. */
const MAX_UNSAVED_PAGES = 4096
/** The map nodes above the leftovers, and their mirrors. */
const LEFTOVERS_NODE_PAGES = 10

export interface MergerParts {
  readonly pages: ShadowPages
  readonly backlog: Backlog
  readonly head: LiveHead
  readonly model: PageModel
  readonly clock: Clock
  /** The most plaintext that the generations may hold. */
  readonly maxBytes: number
  /** Writes a root for what has been merged, which frees the pages that it replaced. */
  saveProgress(): void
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

export class Merger {
  private readonly parts: MergerParts
  private readonly pages: ShadowPages
  private readonly backlog: Backlog
  /** That of the merging generation. It is made when it is first needed. */
  private current: Merge | undefined
  /** How many operations of the merging generation the pages had at the root that was read from the medium. */
  private recoveredCount: number
  private unsaved: Unsaved = { size: 0, bytes: 0, pagesBefore: 0 }

  constructor(parts: MergerParts, recoveredCount: number) {
    this.parts = parts
    this.pages = parts.pages
    this.backlog = parts.backlog
    this.recoveredCount = parts.backlog.isMerging ? recoveredCount : 0
  }

  /** The most that the generations may come to. */
  get capacity(): number {
    const wanted = Math.max(MIN_CAPACITY_BYTES, this.pages.space.mappedPages * PAGE_BYTES * CAPACITY_SHARE)
    return Math.min(wanted, MAX_CAPACITY_BYTES, this.parts.maxBytes)
  }

  // Merging commits.

  /** Does the share of the merge that the commits so far have to pay for. */
  keepPace(): void {
    const { backlog } = this
    while (this.pages.depth === 0) {
      const { activeSize } = backlog
      const pressure = activeSize + backlog.skipped * SKIP_BYTES
      if (backlog.isMerging) {
        const goal = pressure / Math.max(1, this.capacity - (backlog.size - activeSize))
        if (this.merge.share > goal) return
        this.step(goal)
      } else {
        if (pressure < this.capacity * MERGE_SHARE) return
        backlog.beginMerge(true)
      }
    }
  }

  /** Does a step towards an empty backlog. Returns false if there was nothing to do. */
  mergeSome(): boolean {
    const { backlog } = this
    if (!backlog.isMerging && backlog.committed.position > 0) backlog.beginMerge(false)
    if (!backlog.isMerging) return false
    this.step()
    return true
  }

  /** An open transaction stays in the buffer. */
  mergeCommits(): void {
    while (this.pages.depth === 0 && this.mergeSome()) continue
  }

  /** The same, but it tries the leftovers again even if there is no commit to merge. */
  mergeAll(): void {
    const { backlog } = this
    if (this.pages.depth > 0) return
    if (!backlog.isMerging && backlog.leftoversBytes > 0) backlog.beginMerge(false)
    this.mergeCommits()
  }

  private get merge(): Merge {
    if (this.current === undefined) {
      const { mergingPart, leftovers } = this.backlog
      const { vault, view } = this.pages
      const { model, clock } = this.parts
      const context = { vault, view, model, clock, isStrict: false, change: this.rearrange.bind(this) }
      this.current = new Merge(context, mergingPart as BufferPart, leftovers, this.recoveredCount)
    }
    return this.current
  }

  private step(goal: number = 1): void {
    const { backlog, merge } = this
    if (this.pages.pagesWritten - this.unsaved.pagesBefore >= MAX_UNSAVED_PAGES) this.parts.saveProgress()
    else this.freeReplacedPages(merge.nextStepPages)
    const { unappliedBytes } = merge
    const hasMore = merge.step(goal)
    this.unsaved.bytes += unappliedBytes - merge.unappliedBytes
    // The disk can then work on this step while the processor works on the next.
    if (hasMore) return this.pages.vault.device.startWriteBack()
    this.unsaved.size += backlog.size - backlog.activeSize
    this.current = undefined
    this.recoveredCount = 0
    backlog.endMerge()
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
      this.backlog.notePagesChanged()
    }
  }

  // Spilling the open transaction. `kind` is what that transaction does.

  /** Makes room for an operation of this many bytes, as far as that can be done. */
  makeRoomFor(bytes: number, kind: StepKind): void {
    const { backlog } = this
    while (backlog.size + bytes > this.capacity) {
      if (this.pages.depth > 0 || !this.mergeSome()) return this.spill(kind)
    }
  }

  /** Merges the open transactions into the pages, each behind its savepoint. If it throws, nothing has changed. */
  spill(kind: StepKind): void {
    const { backlog, pages } = this
    this.mergeCommits()
    const outerDepth = pages.depth
    const before = backlog.pin(backlog.contents)
    try {
      for (let depth = Math.max(outerDepth - 1, 0); depth < backlog.depth; depth++) {
        if (depth >= outerDepth) pages.begin()
        this.mergeTransaction(depth, kind)
      }
      backlog.endSpill(before.contents)
    } catch (error) {
      pages.keepTo(outerDepth)
      pages.restore(before.contents.view.state)
      backlog.notePagesChanged()
      throw error
    } finally {
      before.release()
    }
  }

  private mergeTransaction(depth: number, ownKind: StepKind): void {
    const { backlog, pages } = this
    const part = backlog.partOf(depth)
    if (part.length === part.from) return
    const change = <T>(kind: StepKind, edit: (pages: PageEditor) => T): T =>
      this.change(kind === 'additions' ? ownKind : kind, edit)
    const { model, clock } = this.parts
    const context = { vault: pages.vault, view: pages.view, model, clock, isStrict: true, change }
    const merge = new Merge(context, part, backlog.leftovers)
    while (merge.step()) pages.vault.device.startWriteBack()
  }

  /** Changes pages as part of the open transaction, all or nothing. */
  changeInTransaction<T>(kind: StepKind, edit: (pages: PageEditor) => T): T {
    this.spill(kind)
    this.backlog.detachReaders()
    return this.change(kind, edit)
  }

  // Room, and what a root records.

  /** Keeps M3, for the commits so far and `newBytes` more. */
  promiseRoom(newBytes: number, kind: StepKind): void {
    const { backlog, unsaved } = this
    const activeBytes = newBytes + backlog.committed.length
    // A merge writes the leftovers anew. With nothing in the log none has to, and their room may serve to make more.
    const keepsLeftovers = activeBytes > 0 || kind === 'additions'
    const older = backlog.isMerging ? this.merge.unappliedBytes : keepsLeftovers ? backlog.leftoversBytes : 0
    // After a crash, what no root has recorded is merged again.
    const bytes = activeBytes + (kind === 'leftovers' ? 0 : unsaved.bytes + older)
    const pages = Math.ceil(bytes / PAGE_BYTES)
    const owed = bytes === 0 ? 0 : pages + (pages >> 5) + LEFTOVERS_NODE_PAGES
    this.pages.space.promise(owed + (kind === 'deletes' ? UPKEEP_RESERVE_PAGES : 0))
  }

  get hasUnsavedProgress(): boolean {
    return this.unsaved.size > 0 || this.pages.endedState !== this.pages.roots.durable.state
  }

  get hasWrittenSinceRoot(): boolean {
    return this.pages.pagesWritten > this.unsaved.pagesBefore
  }

  /** The size of the generations that an open after a crash would read. */
  get replaySize(): number {
    return this.unsaved.size + this.backlog.size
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
    return this.backlog.progressAt(end, this.current?.appliedCount ?? this.recoveredCount)
  }

  /** Goes on from where another handle has left the merge. */
  follow({ mergedCount }: MergeProgress): void {
    this.current = undefined
    this.recoveredCount = mergedCount
    this.noteSaved()
  }

  noteSaved(): void {
    this.unsaved = { size: 0, bytes: 0, pagesBefore: this.pages.pagesWritten }
  }
}
