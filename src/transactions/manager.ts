import { checkSynchronousResult } from '../base/arguments.js'
import { hasCode, PagesealError } from '../base/errors.js'
import type { FrameOffset, LogicalPage, MapId, PhysicalPage } from '../base/numbers.js'
import type { Vault } from '../file/vault.js'
import { directoriesIn, directoryIn, EMPTY_STATE, type Entry, pageAt, type State, SYSTEM } from '../pagemap/entry.js'
import { Frames } from '../pagemap/frames.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import type { MirrorRule } from '../pagemap/mirrors.js'
import { Mover, type PagesToMove } from '../pagemap/mover.js'
import type { PageSet } from '../pagemap/page-set.js'
import { Reader } from '../pagemap/reader.js'
import { type HeldPages, Space } from '../pagemap/space.js'
import type { BaseView, FrameMemory, PageEditor } from '../pagemap/view.js'
import { Writer } from '../pagemap/writer.js'
import { Committer } from './committer.js'
import { Derived } from './derived.js'
import { type Head, LiveHead } from './head.js'
import { LazyCommits } from './lazy-commits.js'
import { pendingPages } from './pending.js'
import { Pins, ReadPoint } from './pins.js'
import { listedPages, type Root } from './root.js'
import { readSnapshotList, type SnapshotRecord, stateAt, writeSnapshotList } from './snapshot-list.js'
import { WorkingSet, type WorkingSetOptions } from './working-set.js'

export type Durability = 'sync' | 'lazy'

export interface ManagerOptions extends WorkingSetOptions {
  readonly durability: Durability
}

/** A transaction inside another one ignores its options, and takes those of the outermost. */
export interface TransactionOptions {
  /** It may change rules, snapshots or the head, so it is durable on return even where commits are lazy. */
  readonly metadata?: boolean
  /** It may use the space reserved for deletions, until `noteAddition` is called. */
  readonly onlyRemoves?: boolean
  /** Fields of the head to set. With these it commits even if no page has changed. */
  readonly head?: Partial<Head>
}

export interface PageStats {
  readonly plaintextPages: number
  readonly dirtyPages: number
  /** Pages decrypted and encrypted since the file was opened. */
  readonly faults: number
  readonly pagesWritten: number
}

/** What one more edit can add to a write-out: its page, and ten map nodes above it with their mirrors. */
const NEXT_EDIT_PAGES = 21

/**
 * Transactions on the logical pages of one vault, by shadow paging: a changed page goes to a free physical page, and a
 * commit switches to the new state by writing a root. Volumes, stores and overlays are all built on this.
 */
export class TransactionManager implements PageEditor {
  readonly vault: Vault
  readonly mirrorRule: MirrorRule | undefined
  private readonly isLazy: boolean
  private readonly cache: Frames
  private readonly reader: Reader
  private readonly space: Space
  private readonly writer: Writer
  private readonly workingSet: WorkingSet
  private readonly committer: Committer
  private readonly liveHead: LiveHead
  private readonly lazyCommits: LazyCommits
  private readonly pins: Pins = new Pins()
  /** The one that new iterators join. */
  private readPoint: ReadPoint
  /** The outermost transaction, while there is one. */
  private open: { readonly metadata: boolean; onlyRemoves: boolean } | undefined

  constructor(vault: Vault, root: Root, options: ManagerOptions) {
    this.vault = vault
    this.mirrorRule = options.mirrorRule
    this.isLazy = options.durability === 'lazy'
    this.cache = new Frames(vault)
    this.reader = new Reader(vault, this.cache)
    this.space = new Space(this.reader, root.freeExtents, () => this.findHeldPages())
    this.writer = new Writer(vault, this.space, this.cache)
    this.workingSet = new WorkingSet(this.reader, this.space, this.writer, root, options)
    this.committer = new Committer(vault, this.space, this.writer, this.workingSet, root)
    this.liveHead = new LiveHead(vault.environment, root)
    this.lazyCommits = new LazyCommits(vault, this.committer, this.liveHead)
    this.readPoint = new ReadPoint(this.pins, this)
  }

  // Reading and changing the live pages. `PageEditor` says what each of these does.

  get frames(): FrameMemory {
    return this.cache
  }

  read(map: MapId, page: LogicalPage): FrameOffset {
    return this.workingSet.read(map, page)
  }

  readInto(map: MapId, page: LogicalPage, target: Uint8Array, start: number): boolean {
    return this.workingSet.readInto(map, page, target, start)
  }

  pageLimit(map: MapId): LogicalPage {
    return this.workingSet.pageLimit(map)
  }

  allocate(map: MapId, count: number): LogicalPage {
    return this.workingSet.allocate(map, count)
  }

  edit(map: MapId, page: LogicalPage, blank: boolean = false): FrameOffset {
    this.beforeChange()
    return this.workingSet.edit(map, page, blank)
  }

  discard(map: MapId, page: LogicalPage): void {
    this.beforeChange()
    this.workingSet.discard(map, page)
  }

  setTops(choose: (topOf: (map: MapId) => Entry) => [MapId, Entry][]): void {
    this.beforeChange()
    this.allocating(() => this.workingSet.setTops(choose))
  }

  replaceState(derive: (state: State) => State): void {
    this.beforeChange()
    this.allocating(() => this.workingSet.replaceState(derive))
  }

  /** Caches what `compute` makes of the live pages of some maps. */
  derive<T>(maps: readonly MapId[], compute: () => T): Derived<T> {
    return new Derived(
      maps.map((map) => this.workingSet.counterOf(map)),
      compute,
    )
  }

  /** Has `erase` called whenever idle frames are erased, for plaintext that the caller has copied out of them. */
  alsoErase(erase: () => void): void {
    this.cache.alsoErase(erase)
  }

  private beforeChange(): void {
    if (this.readPoint.isInUse) this.detachIterators()
    if (this.isLazy && !this.open?.metadata) this.secureRoom()
    if (this.workingSet.isFull) this.allocating(() => this.workingSet.writeOut())
  }

  /** Runs something that takes free pages, with the reserve if the open transaction may use it. */
  private allocating<T>(write: () => T): T {
    return this.space.withReserve(this.open?.onlyRemoves ?? false, write)
  }

  /** A lazy commit cannot report a full disk once it has returned, so the room for it is found before each change. */
  private secureRoom(): void {
    const ensure = (): void => {
      this.workingSet.foldPending()
      this.space.ensure(this.workingSet.pagesToWrite + NEXT_EDIT_PAGES)
    }
    try {
      this.allocating(ensure)
    } catch (error) {
      if (!hasCode(error, 'NO_SPACE') || !this.lazyCommits.areWaiting) throw error
      // The pages that lazy commits have replaced become free only once those commits are durable.
      this.lazyCommits.commitNow()
      this.allocating(ensure)
    }
  }

  // Transactions.

  get head(): Head {
    return this.liveHead.current
  }

  /** The same as `head.sizeBytes`, with no allocation. */
  get sizeBytes(): number {
    return this.liveHead.sizeBytes
  }

  get inTransaction(): boolean {
    return this.open !== undefined
  }

  refuseInTransaction(call: string): void {
    if (this.inTransaction) throw new PagesealError('LOCKED', `Call ${call} outside the transaction`)
  }

  /** Runs `body` all or nothing. Inside another transaction it is a savepoint. */
  run<T>(body: () => T, { metadata = false, onlyRemoves = false, head }: TransactionOptions = {}): T {
    const { workingSet } = this
    const outerDepth = workingSet.depth
    workingSet.begin()
    this.open ??= { metadata, onlyRemoves }
    try {
      const result = checkSynchronousResult(body(), 'The transaction')
      if (outerDepth === 0 && (workingSet.changed || head !== undefined)) this.end(head ?? {})
      workingSet.keep()
      return result
    } catch (error) {
      this.rollBackTo(outerDepth)
      throw error
    } finally {
      if (outerDepth === 0) this.open = undefined
    }
  }

  /** Commits the outermost transaction, or leaves it to the timer. */
  private end(changes: Partial<Head>): void {
    const { metadata, onlyRemoves } = this.open ?? {}
    const head = this.liveHead.next(changes)
    if (this.isLazy && !metadata) {
      this.vault.device.check()
      this.lazyCommits.add()
    } else {
      this.committer.commitNow({ head, scope: metadata ? 'metadata' : 'data', onlyRemoves })
      this.lazyCommits.clear()
    }
    this.liveHead.set(head)
  }

  private rollBackTo(depth: number): void {
    while (this.workingSet.depth > depth) {
      if (this.workingSet.changed && this.readPoint.isInUse) this.detachOrFailIterators()
      this.workingSet.rollBack()
    }
  }

  /** A durable transaction that leaves the data and the rules as they are, and so keeps the content id. */
  housekeep(body: () => void): void {
    this.run(body, { metadata: true, onlyRemoves: true, head: { contentId: this.head.contentId } })
  }

  /** Call it before adding data. A transaction may use the space reserved for deletions until then. */
  noteAddition(): void {
    if (this.open !== undefined) this.open.onlyRemoves = false
  }

  /** One `edit` is atomic by itself. Where this is true it needs no `run` around it, but `endLoneEdit` after it. */
  get takesLoneEdits(): boolean {
    return this.isLazy || this.inTransaction
  }

  endLoneEdit(): void {
    if (this.inTransaction) return
    this.liveHead.advance()
    this.lazyCommits.add()
  }

  get hasLazyCommits(): boolean {
    return this.lazyCommits.areWaiting
  }

  /** Makes the transactions that have ended durable, with the sync off the event loop. */
  flush(): Promise<void> {
    return this.lazyCommits.flush()
  }

  /** Resolves when no flush is running. */
  settled(): Promise<void> {
    return this.lazyCommits.settled()
  }

  // Frozen states.

  /** Writes out the live state, which does not make it durable. Unless it is pinned, the view lasts until the next change. */
  freeze(): FrozenView {
    const { workingSet } = this
    // Transactions that have ended were promised their room.
    const state = this.space.withReserve(this.open?.onlyRemoves ?? true, () => workingSet.writeOut())
    return workingSet.viewOf(state)
  }

  /** Keeps the pages of a state from being reused, until `unpin` or until the view is garbage. */
  pin(state: State): FrozenView {
    return this.pins.add(this.workingSet.viewOf(state))
  }

  /** Pins a snapshot's data, under the present rules. */
  pinSnapshot(record: SnapshotRecord): FrozenView {
    return this.pin(stateAt(this.workingSet.state, record))
  }

  unpin(view: FrozenView): void {
    this.pins.delete(view)
  }

  /** The live state as it is now, for an iterator. That must `leave` it in the end. */
  enterReadPoint(): ReadPoint {
    this.readPoint.enter()
    return this.readPoint
  }

  private detachIterators(): void {
    const state = this.allocating(() => this.workingSet.writeOut())
    this.readPoint.moveTo(this.workingSet.viewOf(state))
    this.readPoint = new ReadPoint(this.pins, this)
  }

  /** A rollback cannot be refused, so if the iterators' state cannot be written out, they fail instead. */
  private detachOrFailIterators(): void {
    try {
      this.detachIterators()
    } catch {
      this.readPoint.moveTo(undefined)
      this.readPoint = new ReadPoint(this.pins, this)
    }
  }

  /** Puts an overlay on another base. Iterators and pinned states keep the base that they have. */
  setBase(base: BaseView): void {
    if (this.readPoint.isInUse) this.detachIterators()
    this.workingSet.setBase(base)
  }

  hasPinOnBase(base: BaseView): boolean {
    return this.pins.views.some((view) => view.base === base)
  }

  /** The snapshots of a state. An overlay has none: the list that shows through is its base's. */
  snapshotsIn(view: FrozenView | TransactionManager): SnapshotRecord[] {
    return this.workingSet.base === undefined ? readSnapshotList(view) : []
  }

  // Physical pages, for upkeep.

  private findHeldPages(): HeldPages {
    const roots = this.committer.heldRoots
    const states = [...roots.map(({ state }) => state), ...this.workingSet.heldStates]
    const tops = [...states, ...this.pins.views.map(({ state }) => state)].flatMap(directoriesIn)
    // States with one system directory have one snapshot list, which is read once.
    const bySystem = new Map(states.map((state) => [pageAt(directoryIn(state, SYSTEM), 0), state]))
    for (const state of bySystem.values()) {
      for (const { top } of this.snapshotsIn(this.workingSet.viewOf(state))) tops.push(top)
    }
    return { tops, pages: roots.flatMap((root) => [...listedPages(root), ...pendingPages(root.pending)]) }
  }

  findUsedPages(): PageSet {
    return this.space.collect()
  }

  isFree(page: PhysicalPage): boolean {
    return this.space.isFree(page)
  }

  /** Grows the file, if need be, until `count` pages are free beside the reserve. False on a full disk. */
  tryEnsureFree(count: number): boolean {
    return this.space.tryEnsure(count)
  }

  /** Runs transactions that get the lowest free pages. */
  packed(write: () => void): void {
    this.space.packed(write)
  }

  /** Moves pages in one commit, for the live state, every snapshot and every pinned state. */
  movePages(pages: PagesToMove): void {
    const mover = new Mover(this.reader, this.writer, pages)
    let snapshots: SnapshotRecord[] = []
    let held: FrozenView[] = []
    const moveAll = (live: State): State => {
      const { views } = this.pins
      const [movedLive, ...movedPins] = this.writer.batch({}, () => {
        const states = [live, ...views.map(({ state }) => state)].map((state) => mover.moveState(state))
        snapshots = snapshots.map((record) => ({ ...record, top: mover.move(record.top) }))
        return states
      })
      views.forEach((view, index) => view.moveTo(movedPins[index]))
      // Until the snapshot list is written, nothing else holds the snapshots' new pages.
      held = snapshots.map((record) => this.pin(stateAt(EMPTY_STATE, record)))
      return movedLive
    }
    try {
      this.housekeep(() => {
        snapshots = this.snapshotsIn(this)
        this.replaceState(moveAll)
        if (snapshots.length > 0) writeSnapshotList(this, snapshots)
      })
    } finally {
      for (const view of held) this.unpin(view)
    }
  }

  /** Cuts the pages from `pageCount` on off the file. They must be free. */
  shrink(pageCount: number): void {
    this.space.shrink(pageCount)
  }

  damagedRoots(): PhysicalPage[] {
    return this.committer.damagedRoots()
  }

  stats(): PageStats {
    const { cache, workingSet, reader, writer } = this
    return {
      plaintextPages: cache.used,
      dirtyPages: workingSet.dirtyPages,
      faults: reader.faults,
      pagesWritten: writer.written,
    }
  }

  // The start and the end.

  /** After a crash, makes sure that the commit which the open found is durable. */
  settleRoot(): void {
    this.committer.settle()
  }

  /** Rolls back every open transaction. Only `process.exit()` inside one leaves any to a close. */
  abort(): void {
    this.rollBackTo(0)
    this.open = undefined
  }

  /** Makes everything durable and records a clean close. */
  finish(): void {
    this.vault.device.confirm()
    if (this.hasLazyCommits || this.committer.hasPendingEntries) this.lazyCommits.commitNow()
    this.committer.close()
  }

  /** Stops the timers and erases the frames. The vault stays open. */
  release(): void {
    this.lazyCommits.stop()
    this.cache.destroy()
  }
}
