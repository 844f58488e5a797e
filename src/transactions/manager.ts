import { checkSynchronousResult } from '../base/arguments.js'
import { assertInvariant } from '../base/assert.js'
import { PAGE_BYTES } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { MapId, PhysicalPage } from '../base/numbers.js'
import type { Vault } from '../file/vault.js'
import type { State } from '../pagemap/entry.js'
import { Frames } from '../pagemap/frames.js'
import { type Extent, ifPossible, isDiskFull, unlessDiskFull } from '../pagemap/space.js'
import type { BaseView, PageEditor } from '../pagemap/view.js'
import { isRaisedElsewhere, PRESENT } from '../scm/flags/flags.js'
import type { Mutex } from '../scm/flags/mutex.js'
import { Backlog } from './backlog.js'
import type { Contents } from './buffer/contents.js'
import { BufferKeeper } from './buffer/keeper.js'
import { writeAsLeftovers } from './buffer/leftovers.js'
import { type Bytes, OPERATION_HEAD_BYTES } from './buffer/operation.js'
import type { Interest, PinnedSource, ReadPoint } from './buffer/readers.js'
import { TransactionClock } from './clock.js'
import { Committer } from './committer.js'
import { ChangeCounts, type Derived } from './derived.js'
import { type Feed, type Observer, OwnFeed } from './feed.js'
import { type Head, LiveHead } from './head.js'
import { IdleWork } from './idle.js'
import { LogImage } from './log/image.js'
import { Log, zeroSegment } from './log/log.js'
import { countPages } from './log/plan.js'
import { type LogReader, replayLog } from './log/replay.js'
import { Syncer } from './log/syncer.js'
import { Merger } from './merge/merger.js'
import type { PageModel } from './merge/page-model.js'
import type { StepKind } from './merge/pass.js'
import type { Root } from './root.js'
import { ShadowPages } from './shadow-pages.js'
import { type Access, SOLE_ACCESS } from './sharing/access.js'
import { SharedAccess } from './sharing/shared-access.js'
import { Trail } from './sharing/trail.js'

export type Durability = 'sync' | 'lazy'

export interface ManagerOptions {
  readonly durability: Durability
  readonly model: PageModel
  /** Only an overlay has one. */
  readonly base?: BaseView
  /** With it, damaged parts of the log are skipped. */
  readonly onLogDamage?: LogReader['onDamage']
  /** For a shared handle that writes. */
  readonly turn?: Mutex
}

/** A transaction inside another one ignores its options, and takes those of the outermost. */
export interface TransactionOptions {
  /** What it may use of the reserve, until `noteAddition` is called. By default nothing. */
  readonly kind?: 'deletes' | 'upkeep'
  /** Fields of the head to set. With these it commits even if nothing else has changed. */
  readonly head?: Partial<Head>
  /** It need not be durable on return, whatever the handle's durability. */
  readonly isLazy?: boolean
}

export interface PageStats {
  readonly plaintextPages: number
  readonly dirtyPages: number
  /** Pages decrypted and encrypted since the file was opened. */
  readonly faults: number
  readonly pagesWritten: number
}

const NO_OPTIONS: TransactionOptions = {}
/** Stepping over this many operations takes about as long as a small merge. */
const MIN_SKIPPED = 20_000

/**
 * Transactions on one vault. Volumes, stores and overlays are all built on this. A transaction changes keys by adding
 * operations, which go to the log and later into the pages; or it changes pages, and then commits with a root.
 */
export class TransactionManager {
  readonly vault: Vault
  readonly model: PageModel
  readonly isLazy: boolean
  readonly pages: ShadowPages
  readonly access: Access
  readonly clock: TransactionClock
  private readonly frames: Frames
  private readonly keeper: BufferKeeper
  private readonly counts: ChangeCounts = new ChangeCounts()
  private readonly idle: IdleWork
  private readonly liveHead: LiveHead
  private readonly log: Log
  private readonly syncer: Syncer
  private readonly backlog: Backlog
  private readonly merger: Merger
  private readonly committer: Committer
  /** The outermost transaction, while there is one. */
  private open: { kind: StepKind; readonly isLazy: boolean; hasWritten: boolean } | undefined
  private feed: Feed | undefined
  /** The number of this handle's last commit. */
  private ownCommit: number = -1
  /** The same, if the contents are as this handle has changed them, and it has made no overlay or backup since. */
  private privateCommit: number = -1
  /** Since the open, and since its last overlay or backup, it has changed the contents, or had no room to. */
  private hasEndedOverlays: boolean = false

  constructor(vault: Vault, root: Root, { durability, model, base, onLogDamage, turn }: ManagerOptions) {
    const frames = new Frames(vault.settings.maxPlaintextPages, () => this.idle.arm())
    const keeper = new BufferKeeper(vault, () => this.idle.arm())
    const { counts } = this
    const clock = new TransactionClock(vault.environment)
    this.vault = vault
    this.model = model
    this.isLazy = durability === 'lazy'
    this.clock = clock
    this.frames = frames
    this.keeper = keeper
    this.idle = new IdleWork(vault, { frames, keeper, mergeSome: () => this.mergeWhileIdle() })
    try {
      const pages = new ShadowPages(vault, root, frames, counts, { base, mirrorRule: model.mirrorRule })
      if (vault.settings.readOnly) pages.foldPending()
      const backlog = new Backlog({ pages, frames, keeper, counts })
      const { start } = root.log
      const recovered = backlog.replay(
        new LogImage(vault, root.log, start.position).loadAll(),
        root,
        start,
        onLogDamage,
      )
      const head = new LiveHead(vault.environment, recovered.head)
      const saveProgress = (): void => this.committer.saveProgress()
      this.pages = pages
      this.liveHead = head
      this.log = new Log(vault, root.log, recovered)
      this.syncer = new Syncer(vault, this.log)
      const maxBytes = (frames.capacity * PAGE_BYTES) / 2
      this.backlog = backlog
      this.merger = new Merger({ pages, backlog, head, model, clock, maxBytes, saveProgress }, root.log.mergedCount)
      this.committer = new Committer(pages, backlog, this.merger, head, this.log, this.syncer)
      const { merger, log, committer, syncer } = this
      const parts = { pages, backlog, merger, head, log, committer, syncer }
      this.access = vault.device.isShared ? new SharedAccess(parts, turn) : SOLE_ACCESS
    } catch (error) {
      this.idle.destroy()
      throw error
    }
  }

  // Reading.

  /** The live contents. Take them anew after any change. */
  get contents(): Contents {
    return this.backlog.contents
  }

  get hasLeftovers(): boolean {
    return this.backlog.hasLeftovers
  }

  /** How many operations wait to be merged, at most. */
  get operationCount(): number {
    return this.backlog.operationCount
  }

  /** Caches what `compute` makes of some maps of the live contents. */
  derive<T>(maps: readonly MapId[], compute: () => T): Derived<T> {
    return this.counts.derive(maps, compute)
  }

  /** Has `erase` called whenever idle frames are erased, for plaintext that the caller has copied out of them. */
  alsoErase(erase: () => void): void {
    this.idle.alsoErase(erase)
  }

  /** The live contents as they are now, for an iterator. */
  enterReadPoint(interest?: Interest): ReadPoint {
    return this.backlog.enterReadPoint(interest)
  }

  /** Keeps contents of this file as they are now, with their pages in a frozen view. */
  pin(contents: Contents): PinnedSource {
    return this.backlog.pin(contents)
  }

  /** The same for a state that needs no log, such as a snapshot's. */
  pinState(state: State): PinnedSource {
    return this.backlog.pinState(state)
  }

  get head(): Head {
    return this.liveHead.current
  }

  /** The same as `head.sizeBytes`, with no allocation. */
  get sizeBytes(): number {
    return this.liveHead.sizeBytes
  }

  // Transactions.

  get inTransaction(): boolean {
    return this.open !== undefined
  }

  refuseInTransaction(call: string): void {
    if (this.inTransaction) throw new PagesealError('LOCKED', `Call ${call} outside the transaction`)
  }

  /** Runs `body` all or nothing. Inside another transaction it is a savepoint. */
  run<T>(body: () => T, options: TransactionOptions = NO_OPTIONS): T {
    const { kind, head, isLazy = this.isLazy } = options
    if (this.access.needsTurn) return this.access.inTurn(() => this.run(body, options), isLazy)
    const { backlog } = this
    const outerDepth = backlog.depth
    let hasCommitted = false
    backlog.begin()
    this.clock.hold()
    this.open ??= { kind: kind ?? 'additions', isLazy, hasWritten: false }
    try {
      const result = checkSynchronousResult(body(), 'The transaction')
      if (outerDepth === 0 && (backlog.hasChanged || head !== undefined)) {
        const isPrivate = head?.contentId === undefined || this.privateCommit === this.liveHead.commit
        if (head?.contentId === undefined) this.feed?.beforeCommit()
        this.committer.commit({ kind: this.open.kind, head, isLazy })
        hasCommitted = true
        this.hasEndedOverlays ||= head?.contentId === undefined
        this.ownCommit = this.liveHead.commit
        if (isPrivate) this.privateCommit = this.ownCommit
      }
      backlog.keep()
      return result
    } catch (error) {
      this.hasEndedOverlays ||= isDiskFull(error, this.vault)
      while (backlog.depth > outerDepth) backlog.rollBack()
      throw error
    } finally {
      this.clock.release()
      if (outerDepth === 0) {
        this.open = undefined
        this.feed?.afterTransaction(hasCommitted)
      }
    }
  }

  /** Has `observer` told of every later commit, or with undefined nobody. The handle must have just caught up. */
  observe(observer: Observer | undefined): void {
    const { pages, backlog, keeper, liveHead: head, log, access } = this
    const parts = { pages, backlog, keeper, head, log, access }
    if (observer !== undefined) this.feed?.catchUp()
    this.feed?.stop()
    this.feed = undefined
    this.feed = observer && (access === SOLE_ACCESS ? new OwnFeed(parts, observer) : new Trail(parts, observer))
  }

  private get transaction(): NonNullable<TransactionManager['open']> {
    if (this.open === undefined) throw new Error('A change needs a transaction')
    return this.open
  }

  /** Call it before adding data. */
  noteAddition(): void {
    this.transaction.kind = 'additions'
  }

  /** Adds an operation to the open transaction, all or nothing. */
  add(operation: number, map: MapId, key: Bytes, value: Bytes): void {
    const { transaction } = this
    if (!transaction.hasWritten) this.merger.keepPace()
    transaction.hasWritten = true
    this.merger.makeRoomFor(OPERATION_HEAD_BYTES + key.length + value.length, transaction.kind)
    this.backlog.add(operation, map, key, value)
    this.idle.noteOperation()
  }

  /**
   * Takes over the operations that another file has above its pages, for the next merge. This one must have those
   * pages.
   */
  takeOver(contents: Contents): void {
    this.changePages((pages) => writeAsLeftovers(pages, contents, this.model, this.keeper))
  }

  /** Whether a change of this many bytes had better be made by `changePages`. If so, the commits before are merged. */
  prefersPages(bytes: number): boolean {
    if (!this.committer.prefersRoot(bytes, this.transaction.isLazy)) return false
    // A leftover would hide the new pages, since only an operation replaces one. And this merge may make some.
    this.merger.mergeCommits()
    return !this.hasLeftovers
  }

  /** Changes pages in the open transaction, all or nothing. Everything before is merged first. */
  changePages<T>(edit: (pages: PageEditor) => T): T {
    return this.merger.changeInTransaction(this.transaction.kind, edit)
  }

  /** A transaction that leaves the data and the rules as they are, and so keeps the content id. */
  housekeep(edit: (pages: PageEditor) => void, head: Partial<Head> = {}): void {
    this.run(() => this.changePages(edit), { kind: 'upkeep', head: { contentId: this.head.contentId, ...head } })
  }

  get hasUnsyncedCommits(): boolean {
    return this.log.hasUnsyncedCommits
  }

  /** Makes the transactions that have ended durable, with the sync off the event loop. */
  flush(): Promise<void> {
    return this.syncer.flush()
  }

  /** The same before it returns. */
  flushNow(): void {
    this.syncer.flushNow()
  }

  /** Resolves when nothing waits for a turn, and no flush is running. */
  async settled(): Promise<void> {
    await this.access.settled()
    await this.syncer.settled()
  }

  // Merging, and what else changes pages and no contents.

  private get isWritable(): boolean {
    const { settings, device } = this.vault
    return !settings.readOnly && device.failure === undefined && device.removal === undefined
  }

  private get mayMerge(): boolean {
    return this.isWritable && !this.access.needsTurn && this.pages.depth === 0
  }

  /** Of shared handles, only the one that committed last does this, and only while nobody has the turn. */
  private mergeWhileIdle(): boolean {
    if (!this.access.needsTurn) return this.mayMerge && this.merger.mergeSome()
    const isDue = (): boolean => this.isWritable && this.ownCommit === this.liveHead.commit && this.backlog.size > 0
    let hasMerged = false
    const merge = (): void => {
      hasMerged = isDue() && this.merger.mergeSome()
    }
    return isDue() && this.access.tryTurn(merge) && hasMerged
  }

  private assertTurn(): void {
    assertInvariant(!this.access.needsTurn, 'S4', this.vault.device)
  }

  /** Puts every commit into the pages. */
  mergeAll(): void {
    this.assertTurn()
    this.merger.mergeAll()
  }

  /** The same, if this handle can write. */
  tryMergingAll(): void {
    if (this.mayMerge && !this.vault.device.isRemoved()) ifPossible(this.vault, () => this.mergeAll())
  }

  /** The same, if reads have had to step over so many operations that the merge costs less than going on like that. */
  mergeIfInTheWay(): void {
    const { skipped, operationCount } = this.backlog
    if (skipped >= Math.max(MIN_SKIPPED, operationCount)) this.tryMergingAll()
  }

  /**
   * As `tryMergingAll`, and makes sure that an open after a crash finds the logical pages and the head as they then
   * are.
   */
  saveAll(): void {
    this.tryMergingAll()
    if (this.mayMerge && this.merger.hasUnsavedProgress) this.committer.saveProgress()
  }

  /** Call it when something outside the file may come to depend on its logical pages. */
  noteDependent(): void {
    this.privateCommit = -1
    this.hasEndedOverlays = false
  }

  /** Whether background work may put keys into other logical pages, which no overlay on the contents survives. */
  get mayMoveKeys(): boolean {
    return this.hasEndedOverlays && this.mayMerge
  }

  /** Runs background work, whose reads do not keep plaintext from being erased. */
  unnoticed<T>(work: () => T): T {
    return this.idle.unnoticed(work)
  }

  get mayHaveOverlays(): boolean {
    const { device } = this.vault
    return this.privateCommit !== this.liveHead.commit || device.isShared || isRaisedElsewhere(device.flags, PRESENT)
  }

  /** Puts the same contents into other logical pages, all or nothing. */
  rearrange<T>(stepPages: number, edit: (pages: PageEditor) => T): T {
    this.assertTurn()
    this.merger.freeReplacedPages(stepPages)
    return this.merger.rearrange('deletes', edit)
  }

  /** Fills the pages of a new file, outside any transaction. It yields whenever `steps` does. */
  *importPages(steps: (pages: PageEditor) => Iterable<void>): Generator<void> {
    yield* this.pages.changeSlowly(steps)
    this.backlog.notePagesChanged()
  }

  get logPages(): number {
    return countPages(this.log.plan)
  }

  /** Merges everything, and frees the segments of the log. Returns those. */
  dropLog(): readonly Extent[] {
    this.mergeAll()
    const { segments } = this.log.plan
    if (segments.length > 0 || this.merger.hasUnsavedProgress) this.committer.restartLog([])
    this.merger.promiseRoom(0, 'upkeep')
    return segments
  }

  /** Gives a dropped log its first segment again, if there is room. Otherwise the next commit would have to. */
  startLog(): void {
    this.assertTurn()
    unlessDiskFull(this.vault, () => this.committer.addSegment())
  }

  /** Leaves nothing in the log, or in what was the log, under the old key of a rotation. */
  endRotation(): void {
    // These pages are free now, but with a map node damaged the scrubbing could not tell.
    for (const segment of this.dropLog()) zeroSegment(this.vault, segment)
    this.pages.scrubFreePages()
    this.startLog()
  }

  /**
   * Puts an overlay on another base. Iterators and pinned states keep the base that they have. Everything must be
   * merged.
   */
  setBase(base: BaseView): void {
    this.backlog.detachReaders()
    this.pages.setBase(base)
  }

  /** Reads the log again from the medium, and returns the pages at which it is damaged. */
  findLogDamage(): PhysicalPage[] {
    const { durable } = this.pages.roots
    const damaged: PhysicalPage[] = []
    const plan = { ...durable.log, end: this.log.end.position }
    const image = new LogImage(this.vault, plan, plan.start.position).loadAll()
    image.cutAt(plan.end)
    replayLog(image, durable, plan.start, { visit() {}, onDamage: (page) => damaged.push(page) })
    return [...new Set(damaged)]
  }

  stats(): PageStats {
    const { frames, keeper, backlog, pages } = this
    return {
      plaintextPages: frames.used + keeper.plaintextPages,
      dirtyPages: Math.ceil(backlog.size / PAGE_BYTES),
      faults: pages.faults,
      pagesWritten: pages.pagesWritten,
    }
  }

  // The start and the end.

  /** After a crash, makes sure that what the open found is durable. */
  settle(): void {
    if (this.vault.recovery.crashed) this.committer.settle()
    // The last writer may have had more memory.
    if (this.backlog.size > (this.frames.capacity * PAGE_BYTES) / 2) this.tryMergingAll()
  }

  /** Rolls back every open transaction. Only `process.exit()` inside one leaves any to a close. */
  abort(): void {
    this.backlog.abort()
    this.open = undefined
  }

  /** Makes everything durable and records a clean close. */
  finish(): void {
    this.committer.close()
  }

  /** Stops the timers and erases all plaintext. The vault stays open. */
  release(): void {
    this.observe(undefined)
    this.access.stop()
    this.syncer.stop()
    this.idle.destroy()
  }
}
