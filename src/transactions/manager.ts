import { checkSynchronousResult } from '../base/arguments.js'
import { writeUint64 } from '../base/bytes.js'
import { hasCode, PagesealError } from '../base/errors.js'
import type { Vault } from '../file/vault.js'
import { directoriesIn, directoryIn, pageAt, type State, SYSTEM } from '../pagemap/entry.js'
import { Frames } from '../pagemap/frames.js'
import { FrozenView, Reader } from '../pagemap/reader.js'
import { type Holdings, Space } from '../pagemap/space.js'
import { Writer } from '../pagemap/writer.js'
import { randomBytes } from '../scm/environment.js'
import { Sweeper } from '../scm/sweeper.js'
import { Committer } from './committer.js'
import { type PendingEntries, pendingPages } from './pending.js'
import { Pins } from './pins.js'
import { type Head, ID_BYTES, listedPages, MAX_EXTENTS, type Root } from './root.js'
import { readCatalog } from './snapshot-list.js'
import { Workspace } from './working-set.js'

export type Durability = 'sync' | 'lazy'

export interface TransactionOptions {
  /** Durable on return even where commits are lazy. */
  readonly durable?: boolean
  /** It removes things, and so may use the pages kept back for a full disk. */
  readonly freesSpace?: boolean
  /** Fields of the head to set. By default the commit number goes up and the contents get a new name. */
  readonly head?: Partial<Omit<Head, 'state'>>
}

const MAX_LAZY_MS = 1000
/** For one more page, the tallest path above it, and the directory. */
const NEXT_EDIT_PAGES = 21
/** Deleting keys that a snapshot holds frees nothing, so it leaves this much of the reserve for deleting snapshots. */
const HOUSEKEEPING_PAGES = 12

/** Shadow paging over a vault: transactions on numbered maps of logical pages. Volumes and stores are built on it. */
export class Shadow {
  readonly vault: Vault
  readonly lazy: boolean
  readonly frames: Frames
  readonly reader: Reader
  readonly space: Space
  readonly writer: Writer
  readonly workspace: Workspace
  readonly pins: Pins
  readonly committer: Committer
  /** As of the last transaction. */
  commit: number
  sizeBytes: number
  baseId: Uint8Array
  /** Erases what the layer above has copied out of the frames. */
  onIdle: () => void = () => {}
  private storedContentId: Uint8Array
  /** The commit that last changed the contents, if this handle made it. */
  private contentCommit: number | undefined
  private idPrefix: Uint8Array | undefined
  /** Transactions that have ended here, and how many of them are durable. */
  private ended: number = 0
  private flushed: number = 0
  private flushing: Promise<void> = Promise.resolve()
  private cancelFlush: (() => void) | undefined
  private readonly sweeper: Sweeper
  /** The open transaction is written before it returns, even where commits are lazy. */
  private endsDurably: boolean = false
  private released: boolean = false

  constructor(vault: Vault, root: Root, durability: Durability) {
    this.vault = vault
    this.lazy = durability === 'lazy'
    this.commit = root.commit
    this.sizeBytes = root.sizeBytes
    this.baseId = root.baseId
    this.storedContentId = root.contentId
    this.frames = new Frames(vault.settings.maxPlaintextPages)
    this.reader = new Reader(vault, this.frames)
    this.space = new Space(this.reader, root.freeExtents, () => this.holdings())
    this.writer = new Writer(vault, this.space, this.frames)
    this.workspace = new Workspace(this.reader, this.writer, root.state, root.pending)
    this.pins = new Pins(this.reader, this.workspace)
    this.committer = new Committer(vault, this.writer, root)
    this.workspace.beforeChange = () => this.beforeChange()

    let sweepFrom = 0
    this.sweeper = new Sweeper(vault.environment, vault.settings.idleMs, {
      begin: () => true,
      step: () => (sweepFrom = this.frames.sweep(sweepFrom)) > 0,
      end: () => (this.onIdle(), this.frames.used > 0),
      fail: (error) => void vault.device.poison(error),
    })
    this.frames.onPlaintext = () => this.sweeper.arm()
  }

  get contentId(): Uint8Array {
    return this.contentCommit === undefined ? this.storedContentId : this.idOf(this.contentCommit)
  }

  /** Copies of a file go their own ways, so a commit's number alone does not name its contents. */
  private idOf(commit: number): Uint8Array {
    const id = (this.idPrefix ??= randomBytes(this.vault.environment, ID_BYTES)).slice()
    writeUint64(id, 8, commit)
    return id
  }

  /** The live state, written out but perhaps not durable. What is committed may use the reserve. */
  freeze(): Head {
    const { workspace, space } = this
    const { freesSpace } = space
    space.freesSpace ||= workspace.depth === 0
    try {
      return this.headAt(workspace.writeOut())
    } finally {
      space.freesSpace = freesSpace
    }
  }

  private headAt(state: State): Head {
    const { commit, sizeBytes, contentId, baseId } = this
    return { state, commit, sizeBytes, contentId, baseId }
  }

  private beforeChange(): void {
    this.pins.beforeChange()
    if (!this.lazy || this.endsDurably) return
    this.workspace.fold()
    try {
      this.makeRoom()
    } catch (error) {
      if (!hasCode(error, 'NO_SPACE') || !this.hasLazyCommits) throw error
      // The pages that lazy commits have replaced fall free only once those are durable.
      this.commitEnded()
      this.makeRoom()
    }
  }

  /** A lazy commit cannot report a full disk once it has returned, so its room is found now: pages, nodes, mirrors. */
  private makeRoom(): void {
    const { dirtyPages, footprint } = this.workspace
    const tallMaps = Math.min(footprint.maps, this.vault.pageCount >> 6)
    const nodes = footprint.nodes + tallMaps + (footprint.maps >> 5)
    this.space.ensure(dirtyPages + 2 * nodes + NEXT_EDIT_PAGES)
  }

  /** Makes the transactions that have ended durable, now. */
  private commitEnded(): void {
    const { workspace, space } = this
    const { freesSpace } = space
    this.vault.device.check()
    space.freesSpace = true
    try {
      this.committer.commit(this.headAt(workspace.writeOutCommitted()))
      this.flushed = this.ended
    } finally {
      space.freesSpace = freesSpace
    }
  }

  /** Call it before adding data: the open transaction, if any, may no longer use the pages kept back for deleting. */
  spareReserve(): void {
    this.space.freesSpace = false
  }

  /** True where one `edit`, which is atomic by itself, needs no transaction around it. Call `edited` after it. */
  get takesBareEdits(): boolean {
    return this.lazy || this.workspace.depth > 0
  }

  edited(): void {
    if (this.workspace.depth > 0) return
    this.contentCommit = ++this.commit
    this.endLazily()
  }

  /** Runs `body` all or nothing. Inside another transaction it is a savepoint. */
  transaction<T>(body: () => T, options: TransactionOptions = {}): T {
    const { workspace, space } = this
    const depth = workspace.depth + 1
    workspace.begin()
    if (depth === 1) {
      space.freesSpace = options.freesSpace ?? false
      this.endsDurably = options.durable ?? false
    }
    try {
      const result = checkSynchronousResult(body(), 'The transaction')
      if (depth === 1 && (workspace.changed || options.head !== undefined)) this.end(options)
      workspace.merge()
      return result
    } catch (error) {
      this.rollBackTo(depth - 1)
      throw error
    } finally {
      if (depth === 1) space.freesSpace = this.endsDurably = false
    }
  }

  private rollBackTo(depth: number): void {
    while (this.workspace.depth > depth) {
      if (this.workspace.changed) this.pins.beforeRollBack()
      this.workspace.rollBack()
    }
  }

  private end({ durable = !this.lazy, head }: TransactionOptions): void {
    const commit = head?.commit ?? this.commit + 1
    const { sizeBytes = this.sizeBytes, baseId = this.baseId, contentId } = head ?? {}
    this.vault.device.check()
    if (durable) this.commitOpen({ commit, sizeBytes, baseId, contentId: contentId ?? this.idOf(commit) })
    this.commit = commit
    this.sizeBytes = sizeBytes
    this.baseId = baseId
    this.storedContentId = contentId ?? this.storedContentId
    this.contentCommit = contentId === undefined ? commit : undefined
    if (durable) this.flushed = ++this.ended
    else this.endLazily()
  }

  private commitOpen({ commit, sizeBytes, baseId, contentId }: Omit<Head, 'state'>): void {
    const { workspace, space } = this
    const makeDurable = (pending?: PendingEntries): void =>
      this.committer.commit({ state: workspace.state, pending, commit, sizeBytes, baseId, contentId })
    // Rules and snapshots are read from frozen states, so their changes are never left pending.
    if (
      !this.endsDurably &&
      workspace.commitBesideMap({ hasRoom: (pages) => space.canSpare(pages), commit: makeDurable })
    )
      return
    workspace.writeOut()
    if (!this.endsDurably && space.freesSpace) space.ensure(HOUSEKEEPING_PAGES)
    makeDurable()
  }

  /** A durable transaction that leaves the data and the rules as they are. */
  housekeep(body: () => void): void {
    this.transaction(body, { durable: true, freesSpace: true, head: { contentId: this.contentId } })
  }

  private endLazily(): void {
    this.ended++
    this.armFlush()
  }

  private armFlush(): void {
    const { environment, settings } = this.vault
    this.cancelFlush ??= environment.setTimer(
      () => {
        this.cancelFlush = undefined
        this.flush().catch((error: unknown) => {
          // The commits are still in memory. A full disk may have room later, and a removed file can still be backed
          // up. Anything else ends the handle.
          const { device } = this.vault
          if (hasCode(error, 'NO_SPACE') && device.failure === undefined && !this.released) this.armFlush()
          else if (error !== device.removal) device.poison(error)
        })
      },
      Math.min(settings.idleMs, MAX_LAZY_MS),
    )
  }

  /** Makes the transactions that have ended durable, with the sync off the event loop. */
  flush(): Promise<void> {
    const run = async (): Promise<void> => {
      const { ended } = this
      this.confirm()
      if (this.flushed >= ended || this.released) return
      await this.committer.commitInBackground(this.freeze())
      this.confirm()
      this.flushed = Math.max(this.flushed, ended)
    }
    const result = this.flushing.then(run)
    this.flushing = result.catch(() => {})
    return result
  }

  /** A reader has nothing to lose by the removal of its file. */
  private confirm(): void {
    const { device, settings } = this.vault
    if (settings.readOnly) device.check()
    else device.confirm()
  }

  /** Some transactions have ended and are not durable yet. */
  get hasLazyCommits(): boolean {
    return this.flushed < this.ended
  }

  /** Resolves when no background sync is running. */
  async settled(): Promise<void> {
    await this.flushing
  }

  refuseInTransaction(call: string): void {
    if (this.workspace.depth > 0) throw new PagesealError('LOCKED', `Call ${call} outside the transaction`)
  }

  private holdings(): Holdings {
    const roots = this.committer.heldRoots
    const states = [...roots.map(({ state }) => state), ...this.workspace.heldStates]
    const tops = [...states, ...this.pins.views.map(({ state }) => state)].flatMap(directoriesIn)
    const bySystem = new Map<number, State>(states.map((state) => [pageAt(directoryIn(state, SYSTEM), 0), state]))
    // An overlay has no snapshots, and the list that shows through is its base's.
    for (const state of this.reader.base === undefined ? bySystem.values() : []) {
      for (const { top } of readCatalog(new FrozenView(this.reader, state))) tops.push(top)
    }
    return { tops, pages: roots.flatMap((root) => [...listedPages(root), ...pendingPages(root.pending)]) }
  }

  /** Makes everything durable and records a clean close. Only `process.exit()` leaves a transaction open here. */
  finish(lastWork?: () => void): void {
    this.vault.device.check()
    this.rollBackTo(0)
    lastWork?.()
    this.confirm()
    if (this.hasLazyCommits || this.committer.durable.pending.length > 0) this.commitEnded()
    this.committer.close(() => this.space.longestExtents(MAX_EXTENTS))
  }

  /** Stops the timers and erases the frames. The vault stays open. */
  release(): void {
    this.released = true
    this.cancelFlush?.()
    this.sweeper.stop()
    this.frames.destroy()
    this.onIdle()
  }
}
