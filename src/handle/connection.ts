import { checkSynchronous, checkSynchronousResult } from '../base/arguments.js'
import { PagesealError } from '../base/errors.js'
import { Keys } from '../file/keys.js'
import { closedError, readOnlyError } from '../file/vault.js'
import type { Policy } from '../history/rules.js'
import { readDocument, writeDocument } from '../pagemap/document.js'
import { POLICY_MAP } from '../pagemap/entry.js'
import type { FrozenView, View } from '../pagemap/reader.js'
import type { Shadow, TransactionOptions } from '../transactions/manager.js'
import type { SnapshotRecord } from '../transactions/snapshot-list.js'

/** A frozen state of a file, and what names it. */
export interface Frozen {
  /** The session that has the file open. */
  readonly owner: Session
  readonly view: FrozenView
  readonly head: Pick<SnapshotRecord, 'commit' | 'sizeBytes' | 'contentId'>
}

/** A caller's transaction counts as that until it adds something. */
const ONLY_REMOVING: TransactionOptions = { freesSpace: true }

/** What stands behind a volume's or store's handle: a file, a snapshot of one, or an overlay on either. */
export class Session {
  readonly shadow: Shadow
  readonly view: View
  readonly readOnly: boolean
  /** For a snapshot: what it shows. */
  readonly snapshot: Frozen | undefined
  /** For an overlay: what shows through. */
  base: Frozen | undefined
  readonly keys: Keys
  /** Runs as a writable file closes, before its last commit. */
  onClose: () => void = () => {}
  private closing: Promise<void> | undefined
  private ended: boolean = false
  private readonly dependents: Set<Session> = new Set()
  private readonly formerBases: Set<Frozen> = new Set()
  private readonly cancelExit: () => void
  private maintenance: Promise<unknown> = Promise.resolve()
  private cachedPolicy: Policy = {}
  private policyGeneration: number = -1

  constructor(shadow: Shadow, { snapshot, base }: { snapshot?: Frozen; base?: Frozen } = {}) {
    const { vault } = shadow
    this.shadow = shadow
    this.snapshot = snapshot
    this.base = base
    this.view = snapshot?.view ?? shadow.workspace
    this.readOnly = snapshot !== undefined || vault.settings.readOnly
    this.keys = new Keys({
      file: vault,
      checkOpen: () => this.checkOpen(),
      checkWritable: () => this.checkKeysWritable(),
    })
    this.cancelExit = snapshot === undefined ? vault.environment.onExit(() => this.closeNow(true)) : () => {}
    this.frozen?.owner.dependents.add(this)
  }

  private get frozen(): Frozen | undefined {
    return this.snapshot ?? this.base
  }

  /** The session of the file that everything here comes from. */
  get owner(): Session {
    return this.frozen?.owner ?? this
  }

  get head(): Frozen['head'] {
    const { commit, sizeBytes, contentId } = this.snapshot?.head ?? this.shadow
    return { commit, sizeBytes, contentId }
  }

  get sizeBytes(): number {
    return (this.snapshot?.head ?? this.shadow).sizeBytes
  }

  /** A caller's transaction. Where nothing can be written it only runs the callback. */
  transaction<T>(callback: () => T): T {
    checkSynchronous(callback, 'The transaction')
    this.checkOpen()
    if (this.readOnly) return checkSynchronousResult(callback(), 'The transaction')
    return this.shadow.transaction(callback, ONLY_REMOVING)
  }

  /** Puts an overlay on another base. */
  rebase(base: Frozen): void {
    this.shadow.pins.beforeChange()
    this.formerBases.add(this.base as Frozen)
    this.base = base
    this.shadow.reader.base = base.view
    // An iterator or a backup goes on with the base that it began on.
    const needed = new Set(this.shadow.pins.views.map((view) => view.base))
    for (const former of this.formerBases) {
      if (needed.has(former.view)) continue
      Session.thaw(former)
      this.formerBases.delete(former)
    }
  }

  checkNotEnded(): void {
    if (this.closing !== undefined) throw closedError()
    const { failure } = this.shadow.vault.device
    if (failure !== undefined) throw failure
  }

  /** Call it before using any page. */
  checkOpen(): void {
    this.checkNotEnded()
    if (this.shadow.vault.device.isInMedium)
      throw new TypeError('A medium must not call the store or volume that it holds')
  }

  checkWritable(): void {
    this.checkOpen()
    if (this.readOnly) throw readOnlyError()
    const { removal } = this.shadow.vault.device
    if (removal !== undefined) throw removal
  }

  private checkKeysWritable(): void {
    this.checkWritable()
    this.shadow.vault.device.confirm()
  }

  /** For what only the file itself has. `what` is a plural. */
  checkIsFile(what: string): void {
    this.checkOpen()
    if (this.base !== undefined)
      throw new PagesealError('UNSUPPORTED', `An overlay has no ${what} of its own; use its base`)
  }

  /** The rules. An overlay has those of its base. */
  get policy(): Policy {
    const { generation } = this.shadow.workspace
    if (generation !== this.policyGeneration) {
      this.cachedPolicy = readDocument<Policy>(this.view, POLICY_MAP) ?? {}
      this.policyGeneration = generation
    }
    return this.cachedPolicy
  }

  /** Changes the rules durably, along with whatever else `change` does. */
  changePolicy(call: string, change: (policy: Policy) => Policy): void {
    const { shadow } = this
    this.checkIsFile('rules')
    this.checkWritable()
    shadow.refuseInTransaction(call)
    const body = (): void => {
      writeDocument(shadow.workspace, POLICY_MAP, change(this.policy))
      shadow.workspace.generation++
    }
    shadow.transaction(body, { durable: true, freesSpace: true })
  }

  /** Pins what this handle shows now. Give the result to `thaw`. An overlay gives only its own changes. */
  freeze(): Frozen {
    const { shadow, snapshot } = this
    const state = (snapshot?.view ?? shadow.freeze()).state
    return { owner: snapshot?.owner ?? this, view: shadow.pins.pin(state), head: this.head }
  }

  static thaw({ owner, view }: Frozen): void {
    owner.shadow.pins.unpin(view)
  }

  /**
   * Runs a long job, after those asked for earlier on this file and what depends on it: compaction must not move
   * pages under a backup. Closing waits for it.
   */
  async maintain<T>(job: () => Promise<T>): Promise<T> {
    const { owner } = this
    this.checkOpen()
    const result = owner.maintenance.then(() => (this.shadow.vault.device.check(), job()))
    owner.maintenance = result.catch(() => {})
    return result
  }

  close(): Promise<void> {
    return (this.closing ??= this.closeWhenQuiet())
  }

  private async closeWhenQuiet(): Promise<void> {
    // An overlay that is being opened joins the dependents first.
    await this.owner.maintenance
    const results: PromiseSettledResult<void>[] = []
    // Until a snapshot's turn comes, it can open another snapshot or an overlay.
    while (this.dependents.size > 0) {
      results.push(...(await Promise.allSettled([...this.dependents].map((dependent) => dependent.close()))))
    }
    await this.keys.settled()
    if (this.snapshot === undefined) await this.shadow.settled()
    this.closeNow(false)
    for (const result of results) if (result.status === 'rejected') throw result.reason
  }

  /**
   * Whether the file was removed and that needs no error. A program may take back a file that it never committed to,
   * or remove one that it is done with and exit.
   */
  private isDiscarded(exiting: boolean): boolean {
    const { commit, hasLazyCommits, vault } = this.shadow
    return (commit === 0 || (exiting && !hasLazyCommits)) && vault.device.isRemoved()
  }

  private closeNow(exiting: boolean): void {
    const { shadow, frozen } = this
    if (this.ended) return
    this.ended = true
    this.closing ??= Promise.resolve()
    this.cancelExit()
    for (const dependent of this.dependents) dependent.closing ??= Promise.resolve()
    try {
      if (!this.readOnly && !this.isDiscarded(exiting)) shadow.finish(this.onClose)
    } finally {
      frozen?.owner.dependents.delete(this)
      if (frozen !== undefined) Session.thaw(frozen)
      this.formerBases.forEach(Session.thaw)
      if (this.snapshot === undefined) {
        shadow.release()
        shadow.vault.release()
      }
    }
  }
}
