import { checkSynchronous, checkSynchronousResult } from '../base/arguments.js'
import { PagesealError } from '../base/errors.js'
import { Keys } from '../file/keys.js'
import { keepOthersAway, letOthersIn } from '../file/rotation.js'
import { closedError, readOnlyError, type Vault } from '../file/vault.js'
import { Checkpoints } from '../history/checkpoints.js'
import { readRules, type Rules, writeRules } from '../history/rules.js'
import { RULES_MAP } from '../pagemap/entry.js'
import type { Contents } from '../transactions/buffer/contents.js'
import { type Interest, type PinnedSource, type Source, unheldSource } from '../transactions/buffer/readers.js'
import type { Derived } from '../transactions/derived.js'
import type { FrozenHead } from '../transactions/head.js'
import type { TransactionManager, TransactionOptions } from '../transactions/manager.js'
import { giveBackLogRoom } from '../upkeep/compact.js'
import type { Subject } from '../upkeep/subject.js'

/** Contents of a file that no longer change: what a snapshot's handle shows, or what an overlay lies on. */
export interface Frozen<From extends Source = Source> {
  /** The connection that has the file open. */
  readonly owner: Connection
  readonly source: From
  readonly head: FrozenHead
}

export type Pinned = Frozen<PinnedSource>

/** A caller's transaction may use the space reserved for deletions until its first put or write. */
const CALLERS_TRANSACTION: TransactionOptions = { kind: 'deletes' }
const CALLERS_ASYNC_TRANSACTION: TransactionOptions = { kind: 'deletes', isLazy: true }

/**
 * The life of one volume's or store's handle, from open to close. It is on a file, on a snapshot of a file, or on an
 * overlay on either. The last two depend on the connection to that file, and close with it.
 */
export class Connection {
  /** A snapshot's connection shares its owner's. An overlay has its own. */
  readonly transactions: TransactionManager
  readonly readOnly: boolean
  readonly keys: Keys
  /** For a snapshot: what it shows. */
  readonly snapshot: Frozen | undefined
  private readonly vault: Vault
  private readonly derivedRules: Derived<Rules>
  /** For an overlay: what shows through, and earlier bases that an iterator or a backup still reads. */
  private currentBase: Pinned | undefined
  private readonly formerBases: Set<Pinned> = new Set()
  private readonly dependents: Set<Connection> = new Set()
  private checkpoints: Checkpoints | undefined
  private readonly stoppers: (() => void)[] = []
  /** Long jobs run one at a time. */
  private jobs: Promise<unknown> = Promise.resolve()
  private closing: Promise<void> | undefined
  private closed: boolean = false
  /** Work is running that was accepted before the close, and has waited for its turn. */
  private runsAcceptedWork: boolean = false
  private readonly cancelExit: () => void

  constructor(transactions: TransactionManager, { snapshot, base }: { snapshot?: Frozen; base?: Pinned } = {}) {
    const { vault } = transactions
    this.transactions = transactions
    this.vault = vault
    this.snapshot = snapshot
    this.currentBase = base
    this.readOnly = snapshot !== undefined || vault.settings.readOnly
    this.derivedRules = transactions.derive([RULES_MAP], () => readRules(this.contents.view))
    this.keys = new Keys({
      file: vault,
      checkOpen: () => this.checkOpen(),
      checkWritable: () => this.checkKeysWritable(),
      beginRotation: () => keepOthersAway(vault),
      afterRotatingPages: () => this.inTurn(() => transactions.endRotation()),
      endRotation: () => letOthersIn(vault),
    })
    this.cancelExit = snapshot === undefined ? vault.environment.onExit(() => this.closeNow(true)) : () => {}
    this.origin?.owner.dependents.add(this)
    if (base !== undefined) transactions.clock.readFrom(base.owner.transactions.clock)
  }

  /** Undefined unless this is an overlay. */
  get base(): Pinned | undefined {
    return this.currentBase
  }

  private get origin(): Frozen | undefined {
    return this.snapshot ?? this.currentBase
  }

  /** The connection to the file that everything here comes from. */
  get owner(): Connection {
    return this.origin?.owner ?? this
  }

  /** What the handle shows. Take it anew after any change. */
  get contents(): Contents {
    return (this.snapshot?.source ?? this.transactions).contents
  }

  /** The same as it is now, for an iterator. */
  read(interest: Interest): Source {
    const neverChanges = this.snapshot !== undefined || (this.readOnly && !this.vault.device.isShared)
    return neverChanges ? unheldSource(() => this.contents) : this.transactions.enterReadPoint(interest)
  }

  get head(): FrozenHead {
    return this.snapshot?.head ?? this.transactions.head
  }

  get sizeBytes(): number {
    return (this.snapshot?.head ?? this.transactions).sizeBytes
  }

  checkNotEnded(): void {
    if (this.closing !== undefined && !this.runsAcceptedWork) throw closedError()
    const { failure } = this.vault.device
    if (failure !== undefined) throw failure
  }

  /** Call it before using any page. */
  checkOpen(): void {
    this.checkNotEnded()
    if (this.vault.device.isInMedium) throw new TypeError('A medium must not call the store or volume that it holds')
  }

  /** Call it before reading what the handle shows. A shared one catches up with the others. */
  beginRead(): void {
    this.checkOpen()
    if (this.snapshot === undefined) this.transactions.access.refresh()
  }

  /** The same for what can still be asked of a handle that has ended. */
  refreshIfOpen(): void {
    const { failure, isInMedium } = this.vault.device
    if (this.closing === undefined && failure === undefined && !isInMedium) this.beginRead()
  }

  /**
   * Whether a change has to be made through `inTurn`. A call that changes anything asks before it looks at anything.
   */
  get needsTurn(): boolean {
    return this.transactions.access.needsTurn
  }

  /** Runs `work` while no other handle writes. */
  inTurn<T>(work: () => T): T {
    return this.transactions.access.inTurn(work, this.transactions.isLazy)
  }

  checkWritable(): void {
    this.checkOpen()
    if (this.readOnly) throw readOnlyError()
    const { removal } = this.vault.device
    if (removal !== undefined) throw removal
  }

  private checkKeysWritable(): void {
    this.checkWritable()
    this.vault.device.confirm()
  }

  /** For what an overlay does not have. `what` is a plural, such as "snapshots". */
  checkNotOverlay(what: string): void {
    this.checkOpen()
    if (this.currentBase !== undefined) {
      throw new PagesealError('UNSUPPORTED', `An overlay has no ${what} of its own; use its base`)
    }
  }

  /** A caller's transaction. Where nothing can be written it only runs the callback. */
  transaction<T>(callback: () => T, options: TransactionOptions = CALLERS_TRANSACTION): T {
    checkSynchronous(callback, 'The transaction')
    this.checkOpen()
    return this.readOnly ? this.readTogether(callback) : this.transactions.run(callback, options)
  }

  /** Every read in the callback sees the same commits. It needs no turn. */
  readTogether<T>(callback: () => T): T {
    this.checkOpen()
    const { access, clock } = this.transactions
    clock.hold()
    try {
      const result = this.snapshot === undefined ? access.holdStill(callback) : callback()
      return checkSynchronousResult(result, 'The transaction')
    } finally {
      clock.release()
    }
  }

  /** The callback runs and commits at once, unless another handle has the turn. Only the sync is left for later. */
  async transactionAsync<T>(callback: () => T): Promise<T> {
    if (this.readOnly) return this.transaction(callback)
    this.transactions.refuseInTransaction('transactionAsync')
    this.transactions.access.refuseIfNested()
    return this.write(callback, true)
  }

  /** An adapter's write. It waits for a sync where the handle's own commits do, or with `isDurable`. */
  async write<T>(callback: () => T, isDurable: boolean): Promise<T> {
    const { transactions } = this
    const commit = (): [result: T, synced: Promise<void> | undefined] => {
      const result = this.transaction(callback, CALLERS_ASYNC_TRANSACTION)
      return [result, isDurable || !transactions.isLazy ? transactions.flush() : undefined]
    }
    const [result, synced] = this.needsTurn && !this.readOnly ? await this.inTurnAsync(callback, commit) : commit()
    if (synced !== undefined) await synced
    return result
  }

  private inTurnAsync<T>(callback: () => unknown, commit: () => T): Promise<T> {
    checkSynchronous(callback, 'The transaction')
    this.checkOpen()
    return this.transactions.access.inTurnAsync(() => {
      this.runsAcceptedWork = true
      try {
        return commit()
      } finally {
        this.runsAcceptedWork = false
      }
    })
  }

  /** An overlay has those of its base. */
  get rules(): Rules {
    return this.derivedRules.value
  }

  /** Changes the rules durably, along with whatever else `change` does. */
  changeRules(call: string, change: (rules: Rules) => Rules): void {
    const { transactions } = this
    this.checkNotOverlay('rules')
    this.checkWritable()
    transactions.refuseInTransaction(call)
    const body = (): void => {
      const rules = change(this.rules)
      transactions.changePages((pages) => writeRules(pages, rules))
    }
    transactions.run(body, { kind: 'upkeep' })
  }

  /** From now on, makes a checkpoint whenever the rules say that one is due. Call it again when they have changed. */
  runCheckpoints(): void {
    if (this.readOnly || this.currentBase !== undefined) return
    this.checkpoints ??= new Checkpoints(this.transactions)
    this.checkpoints.run()
  }

  /** Has `stop` called when the handle closes. */
  onClose(stop: () => void): void {
    this.stoppers.push(stop)
  }

  /** What this handle shows now, until its source is released. It writes nothing. */
  freeze(): Frozen {
    this.beginRead()
    return { owner: this.snapshot?.owner ?? this, source: this.transactions.enterReadPoint(), head: this.head }
  }

  /**
   * The same with all of it in the pages, if that can be done, and those pinned. Of an overlay, only its own changes.
   */
  pin(): Pinned {
    const { transactions, snapshot } = this
    if (snapshot === undefined) {
      transactions.access.refresh()
      transactions.tryMergingAll()
    }
    return { owner: snapshot?.owner ?? this, source: transactions.pin(this.contents), head: this.head }
  }

  /** Puts an overlay on another base. */
  rebase(base: Pinned): void {
    this.transactions.setBase(base.source.contents.view)
    this.formerBases.add(this.currentBase as Pinned)
    this.currentBase = base
    for (const former of this.formerBases) {
      if (this.transactions.pages.hasPinOnBase(former.source.contents.view)) continue
      former.source.release()
      this.formerBases.delete(former)
    }
  }

  /**
   * Runs a long job, after those asked for earlier on this file and on what depends on it: compaction must not move
   * pages under a backup. Closing waits for it.
   */
  async runJob<T>(job: () => Promise<T>): Promise<T> {
    this.checkOpen()
    return this.owner.enqueue(() => {
      this.vault.device.check()
      return job()
    })
  }

  private enqueue<T>(job: () => Promise<T>): Promise<T> {
    const result = this.jobs.then(job)
    this.jobs = result.catch(() => {})
    return result
  }

  /** Pins all that this handle shows while `job` reads it. Call it inside `runJob`. */
  async withSubject<T>(job: (subject: Subject) => Promise<T>): Promise<T> {
    const { owner, transactions, currentBase } = this
    const own = this.pin()
    // A merge during the job would release the base, so that gets a pin of its own.
    const base = currentBase && owner.transactions.pin(currentBase.source.contents)
    const shown = { file: transactions, contents: own.source.contents }
    try {
      return await job({
        main: base ? { file: owner.transactions, contents: base.contents } : shown,
        overlay: base && shown,
        head: own.head,
        hasSnapshots: this.origin === undefined,
      })
    } finally {
      own.source.release()
      base?.release()
    }
  }

  close(): Promise<void> {
    this.closing ??= this.closeWhenQuiet()
    return this.closing
  }

  private async closeWhenQuiet(): Promise<void> {
    // Opening an overlay is a job, so after this wait any such overlay is among the dependents.
    await this.owner.jobs
    const results: PromiseSettledResult<void>[] = []
    // A dependent can open another one until it is closed itself, so this repeats.
    while (this.dependents.size > 0) {
      results.push(...(await Promise.allSettled([...this.dependents].map((dependent) => dependent.close()))))
    }
    await this.keys.settled()
    if (this.snapshot === undefined) await this.transactions.settled()
    this.closeNow(false)
    for (const result of results) if (result.status === 'rejected') throw result.reason
  }

  /**
   * Whether the file was removed and that needs no error. A program may take back a file that it never committed to,
   * or remove one that it is done with and exit.
   */
  private isDiscarded(exiting: boolean): boolean {
    const { head, hasUnsyncedCommits } = this.transactions
    return (head.commit === 0 || (exiting && !hasUnsyncedCommits)) && this.vault.device.isRemoved()
  }

  private closeNow(exiting: boolean): void {
    const { transactions, origin } = this
    if (this.closed) return
    this.closed = true
    this.runsAcceptedWork = false
    for (const connection of [this, ...this.dependents]) connection.closing ??= Promise.resolve()
    this.cancelExit()
    try {
      if (!this.readOnly && !this.isDiscarded(exiting)) {
        this.vault.device.check()
        transactions.abort()
        transactions.access.close(() => {
          this.checkpoints?.run()
          giveBackLogRoom(transactions)
          transactions.finish()
        })
      }
    } finally {
      this.checkpoints?.stop()
      for (const stop of this.stoppers) stop()
      origin?.owner.dependents.delete(this)
      origin?.source.release()
      for (const former of this.formerBases) former.source.release()
      if (this.snapshot === undefined) {
        transactions.release()
        this.vault.release()
      }
    }
  }
}
