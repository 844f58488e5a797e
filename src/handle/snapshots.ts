import { checkInteger, checkOptions, refuseOptions } from '../base/arguments.js'
import { PAGE_BYTES } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import { Checkpoints, findSnapshot, recordNow, stateAt } from '../history/checkpoints.js'
import { type AdminOptions, checkAdmin, type CheckpointPolicy, makeAdmin } from '../history/rules.js'
import { directoriesIn, NO_ENTRY, UNVERSIONED, withDirectory } from '../pagemap/entry.js'
import { FrozenView } from '../pagemap/reader.js'
import { countExclusivePages } from '../pagemap/walk.js'
import { readCatalog, type SnapshotRecord, writeCatalog } from '../transactions/snapshot-list.js'
import { Session } from './connection.js'
import type { Flavour } from './data-model.js'
import { checkName } from './names.js'

export interface SnapshotInfo {
  readonly name: string
  readonly createdAt: Date
  /** The last commit that it includes. */
  readonly commit: number
  /** A checkpoint, which retention may delete. */
  readonly automatic: boolean
  /** The space that deleting it would free. */
  readonly heldBytes: number
}

/** The named, durable snapshots of a volume or store. Each change here is durable when it returns. */
export class Snapshots<Self, Change> {
  readonly #session: Session
  readonly #flavour: Flavour<Self, Change, unknown>
  readonly #checkpoints: Checkpoints | undefined

  /** @internal */
  constructor(session: Session, flavour: Flavour<Self, Change, unknown>) {
    this.#session = session
    this.#flavour = flavour
    this.#checkpoints = session.readOnly || session.base !== undefined ? undefined : new Checkpoints(session)
    this.#checkpoints?.attempt()
  }

  /** Keeps the present state under a name. It writes a few pages, whatever the size of the data. */
  create(name: string): void {
    refuseOptions(arguments, 1, 'snapshots.create')
    const { shadow } = this.#session
    const records = this.#recordsToChange('snapshots.create', name)
    if (records.some((record) => record.name === name)) {
      throw new PagesealError('PROTECTED', 'A snapshot of that name exists; delete it first, or choose another name')
    }
    const record = recordNow(shadow, name, false)
    shadow.housekeep(() => writeCatalog(shadow.workspace, [...records, record]))
  }

  /** Oldest first. Finding the space that they hold reads the page maps of all of them. */
  list(): SnapshotInfo[] {
    refuseOptions(arguments, 0, 'snapshots.list')
    const { shadow } = this.#session
    const records = this.#records()
    if (records.length === 0) return []
    const held = countExclusivePages(
      shadow.reader,
      records.map(({ top }) => top),
      directoriesIn(shadow.freeze().state),
    )
    return records.map(({ name, createdMs, commit, automatic }, index) => {
      return { name, createdAt: new Date(createdMs), commit, automatic, heldBytes: held[index] * PAGE_BYTES }
    })
  }

  /** A read-only handle on a snapshot. It keeps its view until it or its file is closed, even past a `delete`. */
  open(name: string): Self {
    refuseOptions(arguments, 1, 'snapshots.open')
    const { shadow, owner } = this.#session
    const record = findSnapshot(this.#records(), checkName(name, 'name'))
    const view = shadow.pins.pin(stateAt(shadow.workspace.state, record))
    return this.#flavour.wrap(new Session(shadow, { snapshot: { owner, view, head: record } }))
  }

  /** Makes a snapshot the live state. Every snapshot stays; unversioned collections are emptied. */
  revert(name: string, options: AdminOptions = {}): void {
    refuseOptions(arguments, 2, 'snapshots.revert')
    const { shadow } = this.#session
    const record = findSnapshot(this.#recordsToChange('snapshots.revert', name), name)
    checkAdmin(this.#session.policy, options, 'revert')
    const body = (): void => {
      shadow.workspace.replaceState((live) => stateAt(live, record))
      this.#flavour.afterRevert?.()
    }
    shadow.transaction(body, { durable: true, freesSpace: true })
  }

  /** Frees what only this snapshot held. */
  delete(name: string, options: AdminOptions = {}): void {
    refuseOptions(arguments, 2, 'snapshots.delete')
    const { shadow } = this.#session
    const records = this.#recordsToChange('snapshots.delete', name)
    const doomed = findSnapshot(records, name)
    checkAdmin(this.#session.policy, options, 'delete a snapshot')
    shadow.housekeep(() =>
      writeCatalog(
        shadow.workspace,
        records.filter((record) => record !== doomed),
      ),
    )
  }

  /** What has changed from one snapshot to another, or to the present. Unversioned collections are left out. */
  diff(from: string, to?: string): Change[] {
    refuseOptions(arguments, 2, 'snapshots.diff')
    const { shadow, snapshot } = this.#session
    const { reader } = shadow
    const records = this.#records()
    const live = withDirectory((snapshot?.view ?? shadow.freeze()).state, UNVERSIONED, NO_ENTRY)
    const viewOf = (name: string): FrozenView =>
      new FrozenView(reader, stateAt(live, findSnapshot(records, checkName(name, 'name'))))
    return this.#flavour.diff(viewOf(from), to === undefined ? new FrozenView(reader, live) : viewOf(to))
  }

  /** The policy for automatic snapshots, if there is one. */
  get checkpoints(): CheckpointPolicy | undefined {
    this.#session.checkOpen()
    const { checkpoints } = this.#session.policy
    return checkpoints && { ...checkpoints }
  }

  /** Stores a policy for automatic snapshots in the file; undefined ends them. */
  setCheckpoints(policy: CheckpointPolicy | undefined, options: AdminOptions = {}): void {
    refuseOptions(arguments, 2, 'snapshots.setCheckpoints')
    const checkpoints = policy === undefined ? undefined : checkCheckpointPolicy(policy)
    this.#session.changePolicy('snapshots.setCheckpoints', (rules) => {
      checkAdmin(rules, options, 'change checkpoints')
      return { ...rules, checkpoints }
    })
    this.#checkpoints?.attempt()
  }

  /** Sets the secret that guards history and rules; undefined removes it. A forgotten one cannot be recovered. */
  setAdminSecret(secret: string | Uint8Array | undefined, options: AdminOptions = {}): void {
    refuseOptions(arguments, 2, 'snapshots.setAdminSecret')
    const { environment } = this.#session.shadow.vault
    this.#session.changePolicy('snapshots.setAdminSecret', (rules) => {
      checkAdmin(rules, options, 'change the admin secret')
      return { ...rules, admin: secret === undefined ? undefined : makeAdmin(secret, environment) }
    })
  }

  #records(): SnapshotRecord[] {
    this.#session.checkIsFile('snapshots')
    return readCatalog(this.#session.shadow.workspace)
  }

  #recordsToChange(call: string, name: string): SnapshotRecord[] {
    checkName(name, 'name')
    const records = this.#records()
    this.#session.checkWritable()
    this.#session.shadow.refuseInTransaction(call)
    return records
  }
}

function checkCheckpointPolicy(policy: CheckpointPolicy): CheckpointPolicy {
  checkOptions(policy, ['intervalMs', 'keepCount', 'maxAgeMs'], 'policy')
  const { intervalMs, keepCount, maxAgeMs } = policy
  return {
    intervalMs: checkInteger(intervalMs, 'intervalMs', 1),
    keepCount: keepCount === undefined ? undefined : checkInteger(keepCount, 'keepCount', 1),
    maxAgeMs: maxAgeMs === undefined ? undefined : checkInteger(maxAgeMs, 'maxAgeMs', 1),
  }
}
