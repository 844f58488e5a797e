// Works on a volume or store, and marks each attempt before it and each promise after it.
import { PAGE_BYTES } from '../../base/bytes.js'
import { intercept, type Mark, type Operation, simulate, type SimulatedMedium } from '../../crash/index.js'
import { reportsFault } from '../../crash/simulation/faults.js'
import { environmentOf } from '../../scm/environment.js'
import type { Layout } from '../../scm/layout.js'
import { openStore } from '../../store/store.js'
import { openVolume } from '../../volume/volume.js'
import type { Reach } from '../case.js'
import { demand, demandNoPlaintext } from '../region/audit.js'
import { keyOf } from '../region/content.js'
import type { NonceLedger } from '../region/nonces.js'
import { afterChange, afterCheckpoint, type Contents, describe, digestOf, emptyContents, TICK_MS } from './contents.js'
import { Promises } from './promises.js'
import type { Change, Script } from './script.js'
import { makeChange, readContents, sizeFor, type Subject } from './subject.js'

/** What all the runs of one trial share. */
export interface Shared {
  readonly script: Script
  readonly layout: Layout
  readonly nonces: NonceLedger
  readonly reach: Reach
  /** What an overlay lies on. It is open read-only, on a medium of its own. */
  base?: { readonly subject: Subject; readonly contents: Contents }
}

export class Driver {
  readonly shared: Shared
  readonly medium: SimulatedMedium
  readonly promises: Promises
  subject: Subject | undefined
  /** What the handle must show, and the attempt that made it so. */
  contents: Contents
  attempt: number = 0
  /** The secret to open with, and all that work. */
  secret: string = 'a'
  secrets: string = 'a'
  /** Of what has reached the medium. */
  readonly counts: Record<'operations' | 'syncs' | 'faults', number> = { operations: 0, syncs: 0, faults: 0 }
  /** Stands between the engine and each sync. */
  aroundSync: ((sync: () => void) => void) | undefined
  freeDisk: (() => void) | undefined
  private nonceReused: boolean = false
  private readonly markRun: Mark

  constructor(shared: Shared, medium: SimulatedMedium, marks: readonly string[] = [], mark: Mark = () => {}) {
    this.shared = shared
    this.promises = new Promises(marks)
    this.markRun = mark
    this.contents = this.firstContents
    this.medium = intercept(medium, (operation, proceed) => this.pass(operation, proceed))
  }

  private pass(operation: Operation, proceed: () => void): void {
    this.counts.operations++
    if (operation.kind === 'fence') this.counts.syncs++
    try {
      if (operation.kind === 'fence' && this.aroundSync !== undefined) this.aroundSync(proceed)
      else proceed()
    } catch (error) {
      this.counts.faults++
      throw error
    }
    // An error thrown here would reach the caller as the medium's own.
    if (operation.kind === 'stream' && !this.shared.nonces.written(this.medium, operation)) this.nonceReused = true
  }

  /** Those of a new file. */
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
    return simulate({ seed, memo: environmentOf(this.medium).memo })
  }

  mark(text: string): void {
    this.promises.apply(text)
    this.markRun(text)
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

  /** Call the result once what the handle shows now is durable. */
  pledge(): () => void {
    const text = `durable ${this.attempt} ${this.subject!.commit}`
    return () => this.mark(text)
  }

  connect(mode: { readOnly: true } | { create: boolean }): Promise<Subject> {
    const { script, base } = this.shared
    const options = {
      ...mode,
      key: keyOf(this.secret),
      durability: script.lazy ? ('lazy' as const) : ('sync' as const),
      maxPlaintextBytes: script.plaintextPages * PAGE_BYTES,
    }
    if (base !== undefined) return base.subject.overlay({ ...options, path: this.medium })
    if (script.subject === 'store')
      return openStore<Uint8Array>(this.medium, { ...options, idleMs: TICK_MS, valueEncoding: 'binary' })
    return openVolume(this.medium, { ...options, idleMs: TICK_MS, size: sizeFor(this.firstContents.slots) })
  }

  /** Opens a file that holds `contents`. What a writable open has shown must never be taken back. */
  async open(contents: Contents, create: boolean = false): Promise<Subject> {
    this.mark(create ? 'creating' : 'opening')
    const shown = this.propose(afterCheckpoint(contents, this.nowMs))
    this.subject = await this.connect({ create })
    shown()
    this.pledge()()
    return this.subject
  }

  async close(): Promise<void> {
    const subject = this.subject!
    // As the newest attempt, it rules out those that failed.
    this.propose(afterCheckpoint(this.contents, this.nowMs))()
    const promise = this.pledge()
    this.subject = undefined
    await subject.close()
    promise()
    this.mark('closed')
    demandNoPlaintext(this.medium, 'after a close')
    this.demandFreshNonces()
  }

  change(change: Change): void {
    const { version, counts } = this
    if ('name' in change && change.name in this.contents.snapshots === (change.kind === 'snapshot')) return
    const { syncs } = counts
    const shown = this.propose(afterChange(this.contents, change, version, this.firstContents))
    makeChange(this.subject!, change, version)
    shown()
    if (change.kind === 'abort' || (change.kind === 'commit' && this.shared.script.lazy)) return
    this.pledge()()
    if (counts.syncs > syncs)
      this.shared.reach(`commit: ${['one sync', 'two syncs'][counts.syncs - syncs - 1] ?? 'growth'}`)
  }

  /** Throws the error again unless it passes on a fault of the medium. */
  excuse(error: unknown): void {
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
