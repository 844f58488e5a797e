// Works on a volume or store, which is called the subject. It leaves a mark before each call, saying what a crash may
// now show, and one after it, saying what must now survive. promises.ts lists the marks.
import { PAGE_BYTES } from '../../base/bytes.js'
import { intercept, type Mark, type Operation, simulate, type SimulatedMedium } from '../../crash/index.js'
import { memoOf } from '../../crash/simulation/environment.js'
import { reportsFault } from '../../crash/simulation/faults.js'
import { environmentOf } from '../../scm/environment.js'
import type { Layout } from '../../scm/layout.js'
import { openStore } from '../../store/store.js'
import type { TransactionalOptions } from '../../transactions/open.js'
import { openVolume } from '../../volume/volume.js'
import { demand, demandNoPlaintext } from '../audit.js'
import type { Reach } from '../case.js'
import { Keyring } from '../keyring.js'
import type { NonceLedger } from '../nonces.js'
import { LogWatcher } from './log-watcher.js'
import {
  afterChange,
  afterCheckpoint,
  afterEdits,
  type Contents,
  describe,
  digestOf,
  emptyContents,
  keptEdits,
  TICK_MS,
} from './model.js'
import type { OldKey } from './old-key.js'
import { Promises } from './promises.js'
import type { Change, Edit, Script } from './script.js'
import { makeChange, makeEdits, noteRoute, type OnSavepoint, readContents, sizeFor, type Subject } from './subject.js'

/** What all the runs of one trial share. */
export interface Shared {
  readonly script: Script
  readonly layout: Layout
  readonly nonces: NonceLedger
  readonly oldKey: OldKey
  readonly reach: Reach
  /** No crash of this trial is a power cut, so a commit must survive as soon as it has returned, even a lazy one. */
  readonly onlyKills: boolean
  /** The base of an overlay. It is open read-only, on a medium of its own. */
  base?: { readonly subject: Subject; readonly contents: Contents }
}

type Mode = Pick<TransactionalOptions, 'readOnly' | 'create' | 'shared' | 'durability'>

export class Driver {
  readonly shared: Shared
  readonly medium: SimulatedMedium
  readonly promises: Promises
  readonly keyring: Keyring
  subject: Subject | undefined
  /** What the handle must show, and the attempt that made it so. */
  contents: Contents
  private attempt: number = 0
  /**
   * How many operations have reached the medium, how many of them were syncs, how many failed, and how many of those
   * were a growth that `fillDisk` refused.
   */
  readonly counts: Record<'operations' | 'syncs' | 'faults' | 'refusals', number> = {
    operations: 0,
    syncs: 0,
    faults: 0,
    refusals: 0,
  }
  private interception: { readonly sync: number; readonly handler: (proceed: () => void) => void } | undefined
  private logWatcher: LogWatcher | undefined
  private withdrawFullDisk: (() => void) | undefined
  private nonceReused: boolean = false
  private readonly markRun: Mark

  constructor(shared: Shared, medium: SimulatedMedium, marks: readonly string[] = [], mark: Mark = () => {}) {
    this.shared = shared
    this.promises = new Promises(marks)
    this.keyring = new Keyring(this.promises, (text) => this.mark(text))
    this.markRun = mark
    this.contents = this.firstContents
    this.medium = intercept(medium, (operation, proceed) => this.pass(operation, proceed))
    if (this.promises.isDiskFull) this.refuseGrowth()
  }

  private pass(operation: Operation, proceed: () => void): void {
    this.counts.operations++
    if (operation.kind === 'fence') this.counts.syncs++
    try {
      if (operation.kind === 'fence' && this.interception?.sync === this.counts.syncs)
        this.interception.handler(proceed)
      else proceed()
    } catch (error) {
      this.counts.faults++
      const isRefusal = operation.kind === 'resize' && (error as NodeJS.ErrnoException).code === 'ENOSPC'
      if (isRefusal && this.promises.isDiskFull) this.counts.refusals++
      // A record that is tried again would look like one of the next lap.
      else this.logWatcher = undefined
      throw error
    } finally {
      // A write that fails may have left its first half on the medium.
      if (operation.kind === 'stream') this.noteWrite(operation)
    }
  }

  private noteWrite(operation: Operation): void {
    // A reuse is only noted here, since the engine would take an error from this handler for an I/O error.
    if (!this.shared.nonces.written(this.medium, operation)) this.nonceReused = true
    this.logWatcher?.noteWrite(operation)
  }

  /** What the file holds when it is new. */
  get firstContents(): Contents {
    return this.shared.base?.contents ?? emptyContents(this.shared.script)
  }

  get nowMs(): number {
    return environmentOf(this.medium).now()
  }

  /** The number of the next attempt, which its values carry. */
  get version(): number {
    return this.promises.attempts.length
  }

  /** A medium that nothing crashes. Equal seeds give equal keys and nonces. */
  otherMedium(seed: number): SimulatedMedium {
    return simulate({ seed, memo: memoOf(this.medium) })
  }

  mark(text: string): void {
    this.promises.apply(text)
    this.markRun(text)
  }

  /** Lets `after` syncs pass, and gives the next to `handler` to carry out. Returns a function that withdraws this. */
  interceptSync(after: number, handler: (proceed: () => void) => void): () => void {
    this.interception = { sync: this.counts.syncs + after + 1, handler }
    return () => {
      this.interception = undefined
    }
  }

  /** Makes every growth of the file fail until `freeDisk`, also after a crash. */
  fillDisk(): void {
    this.mark('full')
    this.refuseGrowth()
  }

  private refuseGrowth(): void {
    this.withdrawFullDisk = this.medium.fail({ on: 'growth', code: 'ENOSPC', repeat: true })
  }

  freeDisk(): void {
    this.mark('freed')
    this.withdrawFullDisk?.()
  }

  /** Lets a crash show `contents` from now on. Call the result once the handle shows them. */
  propose(contents: Contents): () => void {
    const { version } = this
    this.mark(`trying ${digestOf(contents)}`)
    return () => {
      this.contents = contents
      this.attempt = version
    }
  }

  /** The mark which says that what the handle shows now is durable. */
  get durableMark(): string {
    return `durable ${this.attempt} ${this.subject!.commit}`
  }

  markDurable(): void {
    this.mark(this.durableMark)
  }

  /** A flush promises only what the handle showed when it began. */
  async flush(): Promise<void> {
    const flushed = this.subject!.flush()
    const { durableMark } = this
    await flushed
    this.mark(durableMark)
  }

  /** Opens the file without leaving any mark. */
  connect(mode: Mode, key: Buffer = this.keyring.key, medium: SimulatedMedium = this.medium): Promise<Subject> {
    const { script, base } = this.shared
    const options = {
      durability: script.lazy ? ('lazy' as const) : ('sync' as const),
      ...mode,
      key,
      maxPlaintextBytes: script.plaintextPages * PAGE_BYTES,
    }
    if (base !== undefined) return base.subject.overlay({ ...options, path: medium })
    if (script.subject === 'store')
      return openStore<Uint8Array>(medium, { ...options, idleMs: TICK_MS, valueEncoding: 'binary' })
    return openVolume(medium, { ...options, idleMs: TICK_MS, size: sizeFor(this.firstContents.items) })
  }

  /** Opens a file that holds `contents`. What a writable open has shown must never be taken back. */
  async open(contents: Contents, create: boolean = false): Promise<Subject> {
    this.mark(create ? 'creating' : 'opening')
    const shown = this.propose(afterCheckpoint(contents, this.nowMs))
    this.logWatcher = undefined
    this.subject = await this.connect({ create })
    this.logWatcher = new LogWatcher(this.medium, this.shared.layout, this.shared.reach)
    shown()
    this.markDurable()
    return this.subject
  }

  async close(): Promise<void> {
    const subject = this.subject!
    // The close counts as a new attempt, so that its durable mark rules out earlier attempts that failed.
    const shown = this.propose(afterCheckpoint(this.contents, this.nowMs))
    shown()
    const { durableMark } = this
    const { size } = this.medium
    this.subject = undefined
    await subject.close()
    if (this.medium.size < size) this.shared.reach('file shrunk by a close')
    this.mark(durableMark)
    this.mark('closed')
    demandNoPlaintext(this.medium, 'after a close')
    this.demandFreshNonces()
  }

  change(change: Change): void {
    const { version, counts } = this
    // A drawn script may make a snapshot that exists, or use one that does not. Such a step is skipped.
    if ('name' in change && change.name in this.contents.snapshots === (change.kind === 'snapshot')) return
    const { syncs } = counts
    const shown = this.propose(afterChange(this.contents, change, version, this.firstContents))
    makeChange(this.subject!, change, version, this.noteSpill)
    shown()
    const { script, onlyKills, reach } = this.shared
    noteRoute(this.subject!, change, reach)
    const isLazy = change.kind === 'commit' && script.lazy
    if (change.kind === 'abort' || (isLazy && !onlyKills)) return
    this.markDurable()
    if (counts.syncs > syncs) reach(`commit: ${['one sync', 'two syncs'][counts.syncs - syncs - 1] ?? 'more syncs'}`)
    else if (isLazy) reach('commit: lazy, and must survive a kill')
  }

  /** The handle shows the edits at once. They are durable when the promise resolves. */
  async commitAsync(edits: readonly Edit[]): Promise<void> {
    const { version } = this
    const subject = this.subject!
    const { commit } = subject
    const shown = this.propose(afterEdits(this.contents, edits, version))
    const synced = subject.transactionAsync(() => makeEdits(subject, edits, version))
    // An error comes only through the promise, so the commit number has to say whether the commit was made.
    if (subject.commit > commit) shown()
    const { durableMark } = this
    if (this.shared.onlyKills) this.mark(durableMark)
    await synced
    this.mark(durableMark)
  }

  /** If the write buffers hold less than a savepoint has put, the rest has been spilled into the pages. */
  private readonly noteSpill: OnSavepoint = ({ kind, edits }) => {
    const bytes = keptEdits(edits).reduce((sum, edit) => sum + (edit.kind === 'put' ? edit.length : 0), 0)
    if (this.contents.items > 0 || this.subject!.stats().dirtyPages * PAGE_BYTES >= bytes) return
    this.shared.reach(`spill: savepoint ${kind === 'nested' ? 'kept' : 'rolled back'}`)
  }

  /** Throws the error again unless an injected fault caused it. */
  rethrowUnlessFault(error: unknown): void {
    if (this.counts.faults === 0 || !reportsFault(error)) throw error
  }

  demandFreshNonces(): void {
    demand(!this.nonceReused, 'A nonce was used for two plaintexts')
  }
}

/** The handle shows exactly `expected`, and finds nothing damaged. */
export async function demandContents(subject: Subject, expected: Contents, who: string): Promise<void> {
  const [seen, wanted] = [describe(await readContents(subject)), describe(expected)]
  demand(seen === wanted, `${who} shows ${seen} in place of ${wanted}`)
  const { ok, damaged } = await subject.verify()
  demand(ok, `${who} has damage: ${JSON.stringify(damaged)}`)
}
