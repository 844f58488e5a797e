import { refuseOptions } from '../base/arguments.js'
import type { EngineName } from '../cipher/engine.js'
import type { Keys } from '../file/keys.js'
import type { RecoveryReport } from '../recovery/recover.js'
import type { MediumKind } from '../scm/media/device.js'
import { checkTarget, MEMORY, type Target } from '../scm/media/open-device.js'
import { writeBackup } from '../upkeep/backup.js'
import { compact } from '../upkeep/compact.js'
import { type Damage, findDamage, withEverything } from '../upkeep/damage.js'
import type { Session } from './connection.js'
import type { Flavour } from './data-model.js'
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

/** What volumes and stores have in common. */
export abstract class Handle<Self, Change, Lost> {
  readonly #session: Session
  readonly #flavour: Flavour<Self, Change, Lost>
  readonly #snapshots: Snapshots<Self, Change>

  /** @internal */
  constructor(session: Session, flavour: Flavour<Self, Change, Lost>) {
    this.#session = session
    this.#flavour = flavour
    this.#snapshots = new Snapshots(session, flavour)
  }

  get snapshots(): Snapshots<Self, Change> {
    return this.#snapshots
  }

  get keys(): Keys {
    return this.#session.keys
  }

  /**
   * Counts the transactions of the file's whole life. Nothing inside a file can show that it was replaced by an older
   * copy; keep this number elsewhere and compare it at open.
   */
  get commit(): number {
    return this.#session.head.commit
  }

  /** What opening the file found and did. */
  get recovery(): RecoveryReport {
    return this.#session.shadow.vault.recovery
  }

  /** Runs a synchronous callback all or nothing, and returns its result. Transactions nest. */
  transaction<T>(callback: () => T): T {
    refuseOptions(arguments, 1, 'transaction')
    return this.#session.transaction(callback)
  }

  /** Resolves when every transaction that has returned is durable. */
  async flush(): Promise<void> {
    refuseOptions(arguments, 0, 'flush')
    this.#session.checkOpen()
    await this.#session.shadow.flush()
  }

  /** Reads every page in use from the medium, snapshots included, checks their structure, and names what is damaged. */
  async verify(): Promise<VerifyReport<Lost>> {
    refuseOptions(arguments, 0, 'verify')
    const damaged = await this.#session.maintain(() => findDamage(this.#session, this.#flavour))
    return { ok: damaged.length === 0, damaged }
  }

  /** Writes a consistent copy, with the snapshots and keyslots, to a new file. Writes may go on meanwhile. */
  async backup(path: Target): Promise<void> {
    refuseOptions(arguments, 1, 'backup')
    const session = this.#session
    const target = checkTarget(path)
    if (target === MEMORY) throw new TypeError('A backup needs a path or a Medium')
    await session.maintain(async () => {
      await session.owner.keys.settled()
      await withEverything(session, ({ main, overlay, snapshots, head }) => {
        const { reader, state } = main
        return writeBackup({ vault: reader.vault, reader, head, state, snapshots: snapshots(), overlay }, target)
      })
    })
  }

  /** Shrinks the file to what is in use, and renews spare copies that are missing or damaged. Reads and writes may go on meanwhile. */
  async compact(): Promise<void> {
    refuseOptions(arguments, 0, 'compact')
    this.#session.checkWritable()
    await this.#session.maintain(() => compact(this.#session.shadow))
  }

  /** A writable layer over what this handle shows now. The base is never written. Closing the file closes it too. */
  async overlay(options: OverlayOptions = {}): Promise<Self & Overlay> {
    refuseOptions(arguments, 1, 'overlay')
    const session = await openOverlay(this.#session, this.#flavour.content, options)
    return Object.assign(this.#flavour.wrap(session) as Self & object, overlayMethods(session))
  }

  stats(): HandleStats {
    refuseOptions(arguments, 0, 'stats')
    this.#session.checkNotEnded()
    const { vault, frames, workspace, reader, writer } = this.#session.shadow
    return {
      engine: vault.settings.engine.name,
      medium: vault.device.kind,
      fileBytes: vault.device.size,
      plaintextPages: frames.used,
      dirtyPages: workspace.dirtyPages,
      faults: reader.faults,
      pagesWritten: writer.written,
    }
  }

  /** Waits for jobs under way, makes every commit durable, erases plaintext and keys, and lets go of the file. */
  close(): Promise<void> {
    refuseOptions(arguments, 0, 'close')
    return this.#session.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }
}
