import { checkBoolean, checkOptions, refuseOptions } from '../base/arguments.js'
import type { EngineName } from '../cipher/engine.js'
import type { Keys } from '../file/keys.js'
import type { RecoveryReport } from '../recovery/recover.js'
import type { MediumKind } from '../scm/media/device.js'
import { checkTarget, MEMORY, type Target } from '../scm/media/open-device.js'
import { writeBackup } from '../upkeep/backup.js'
import { compact, type CompactOptions, type CompactReport } from '../upkeep/compact.js'
import { type Damage, findDamage } from '../upkeep/damage.js'
import type { Connection } from './connection.js'
import type { DataModel } from './data-model.js'
import { openOverlay, type Overlay, overlayMethods, type OverlayOptions } from './overlay.js'
import { Snapshots } from './snapshots.js'

export interface HandleStats {
  readonly engine: EngineName
  readonly medium: MediumKind
  readonly fileBytes: number
  readonly plaintextPages: number
  readonly dirtyPages: number
  /** Pages decrypted and encrypted since the file was opened. */
  readonly faults: number
  readonly pagesWritten: number
}

export interface VerifyReport<Lost> {
  readonly ok: boolean
  readonly damaged: readonly Damage<Lost>[]
}

/**
 * Refuses a callback whose result is certain to be a promise. A plain conditional type would also refuse a generic `T`,
 * for which the compiler cannot choose a branch. In a lookup it tries the keys of both branches, and there is only one.
 */
export type Synchronous<T> =
  | { yes: unknown }[[T] extends [never] ? 'yes' : T extends PromiseLike<unknown> ? never : 'yes']
  | 'A transaction must be synchronous'

/** What volumes and stores have in common. */
export abstract class Handle<Self, Change, Lost> {
  readonly #connection: Connection
  readonly #model: DataModel<Self, Change, Lost>
  readonly #snapshots: Snapshots<Self, Change>

  /** @internal */
  constructor(connection: Connection, model: DataModel<Self, Change, Lost>) {
    this.#connection = connection
    this.#model = model
    this.#snapshots = new Snapshots(connection, model)
    connection.runCheckpoints()
  }

  get snapshots(): Snapshots<Self, Change> {
    return this.#snapshots
  }

  get keys(): Keys {
    return this.#connection.keys
  }

  /**
   * Counts the transactions of the file's whole life. Nothing inside a file can show that it was replaced by an older
   * copy; keep this number elsewhere and compare it at open.
   */
  get commit(): number {
    this.#connection.refreshIfOpen()
    return this.#connection.head.commit
  }

  /** What opening the file found and did. */
  get recovery(): RecoveryReport {
    return this.#connection.transactions.vault.recovery
  }

  /** Runs a synchronous callback all or nothing, and returns its result. Transactions nest. */
  transaction<T>(callback: (() => T) & Synchronous<T>): T {
    refuseOptions(arguments, 1, 'transaction')
    return this.#connection.transaction(callback)
  }

  /**
   * The same, but the commit is made durable off the event loop, with one sync for all that wait. The callback runs at
   * once, and later reads see its changes. While another shared handle writes, the wait for that is off the event loop
   * too.
   */
  async transactionAsync<T>(callback: (() => T) & Synchronous<T>): Promise<T> {
    refuseOptions(arguments, 1, 'transactionAsync')
    return this.#connection.transactionAsync(callback)
  }

  /** Resolves when every transaction that has returned is durable. */
  async flush(): Promise<void> {
    refuseOptions(arguments, 0, 'flush')
    this.#connection.checkOpen()
    const { transactions } = this.#connection
    if (transactions.access.needsTurn) await transactions.access.settled()
    await transactions.flush()
  }

  /** Reads every page in use from the medium, snapshots included, checks their structure, and names what is damaged. */
  async verify(): Promise<VerifyReport<Lost>> {
    refuseOptions(arguments, 0, 'verify')
    const connection = this.#connection
    const damaged = await connection.runJob(() => connection.withSubject((subject) => findDamage(subject, this.#model)))
    return { ok: damaged.length === 0, damaged }
  }

  /** Writes a consistent copy, with the snapshots and keyslots, to a new file. Writes may go on meanwhile. */
  async backup(path: Target): Promise<void> {
    refuseOptions(arguments, 1, 'backup')
    const connection = this.#connection
    const target = checkTarget(path)
    if (target === MEMORY) throw new TypeError('A backup needs a path or a Medium')
    await connection.runJob(async () => {
      await connection.owner.keys.settled()
      await connection.withSubject((subject) => writeBackup(subject, target))
    })
  }

  /** Shrinks the file to what is in use, and renews missing or damaged spare copies. Writes may go on meanwhile. */
  async compact(options: CompactOptions = {}): Promise<CompactReport> {
    refuseOptions(arguments, 1, 'compact')
    checkOptions(options, ['repack'])
    const { repack } = options
    if (repack !== undefined) checkBoolean(repack, 'repack')
    this.#connection.checkWritable()
    return this.#connection.runJob(() => compact(this.#connection.transactions, this.#model, repack))
  }

  /** A writable layer over what this handle shows now. The base is never written. Closing the file closes it too. */
  async overlay(options: OverlayOptions = {}): Promise<Self & Overlay> {
    refuseOptions(arguments, 1, 'overlay')
    const connection = await openOverlay(this.#connection, this.#model.content, options)
    return Object.assign(this.#model.wrap(connection) as Self & object, overlayMethods(connection))
  }

  stats(): HandleStats {
    refuseOptions(arguments, 0, 'stats')
    this.#connection.checkNotEnded()
    const { transactions } = this.#connection
    const { settings, device } = transactions.vault
    return { engine: settings.engine.name, medium: device.kind, fileBytes: device.size, ...transactions.stats() }
  }

  /** Waits for jobs under way, makes every commit durable, erases plaintext and keys, and lets go of the file. */
  close(): Promise<void> {
    refuseOptions(arguments, 0, 'close')
    return this.#connection.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }
}
