// Snapshots as the file keeps them, and the checkpoints that make them unasked.
import { equalBytes } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { Session } from '../handle/connection.js'
import {
  directoryIn,
  ENTRY_BYTES,
  NO_ENTRY,
  pageAt,
  type State,
  UNVERSIONED,
  VERSIONED,
  withDirectory,
} from '../pagemap/entry.js'
import { MAX_TIMER_MS } from '../scm/environment.js'
import type { Shadow } from '../transactions/manager.js'
import { readCatalog, type SnapshotRecord, writeCatalog } from '../transactions/snapshot-list.js'
import type { CheckpointPolicy } from './rules.js'

/**
 * Age removes at most this many checkpoints for each new one. A clock that is wrong makes them all look old, and must
 * not erase the history. With two, a backlog still shrinks.
 */
const AGED_PER_CHECKPOINT = 2

export function findSnapshot(records: readonly SnapshotRecord[], name: string): SnapshotRecord {
  const record = records.find((candidate) => candidate.name === name)
  if (record !== undefined) return record
  throw new PagesealError('NOT_FOUND', 'There is no snapshot of that name; list the snapshots to see their names')
}

/** The live state with a snapshot's data in place of its own. The rules stay. */
export function stateAt(live: State, { top }: SnapshotRecord): State {
  return withDirectory(withDirectory(live, VERSIONED, top), UNVERSIONED, NO_ENTRY)
}

/** A record of the present. It must be written before anything else changes. */
export function recordNow(shadow: Shadow, name: string, automatic: boolean): SnapshotRecord {
  const { state, commit, sizeBytes, contentId: liveId } = shadow.freeze()
  // Without the unversioned collections the contents are others, and an overlay must not mistake them.
  const contentId = pageAt(directoryIn(state, UNVERSIONED), 0) === 0 ? liveId : liveId.map((byte) => ~byte)
  const createdMs = shadow.vault.environment.now()
  return { name, createdMs, commit, sizeBytes, automatic, contentId, top: directoryIn(state, VERSIONED) }
}

/** Makes a checkpoint whenever one is due while a writable file is open, and as it opens and closes. */
export class Checkpoints {
  private readonly session: Session
  private cancel: (() => void) | undefined

  constructor(session: Session) {
    this.session = session
    session.onClose = () => {
      this.attempt()
      this.cancel?.()
    }
  }

  /** Does what is due, and sets the timer by the policy as it now stands. */
  attempt(): void {
    const { shadow } = this.session
    const { device, environment } = shadow.vault
    let waitMs: number | undefined
    this.cancel?.()
    try {
      const policy = this.session.policy.checkpoints
      waitMs = policy?.intervalMs
      if (policy !== undefined && shadow.workspace.depth === 0) waitMs = this.runIfDue(policy, environment.now())
    } catch (error) {
      // Nobody could catch it here, and the data is as it was. A failed medium shows in the next call.
      if (!(error instanceof PagesealError)) throw error
      if (waitMs !== undefined && device.failure === undefined)
        process.emitWarning(`No checkpoint was made. ${error.message}`, 'PagesealWarning')
    }
    if (waitMs === undefined || device.failure !== undefined) return
    this.cancel = environment.setTimer(() => device.failure ?? this.attempt(), Math.min(waitMs, MAX_TIMER_MS))
  }

  /** Returns the time until the next one can be due. */
  private runIfDue({ intervalMs, keepCount = Infinity, maxAgeMs = Infinity }: CheckpointPolicy, nowMs: number): number {
    const { shadow } = this.session
    const before = readCatalog(shadow.workspace)
    const last = before.findLast(({ automatic }) => automatic)
    // A clock that was set back must not stop the checkpoints.
    const sinceMs = last === undefined || last.createdMs > nowMs ? Infinity : nowMs - last.createdMs
    const records = [...before]
    if (sinceMs >= intervalMs) {
      let name = `checkpoint-${shadow.commit}`
      while (before.some((record) => record.name === name)) name += '+'
      const record = recordNow(shadow, name, true)
      if (!equalBytes(record.top, 0, last?.top ?? NO_ENTRY, 0, ENTRY_BYTES)) records.push(record)
    }
    const older = records.filter(({ automatic }) => automatic).slice(0, -1)
    const surplus = older.filter((_, index) => older.length - index >= keepCount)
    const aged = older.filter(({ createdMs }) => nowMs - createdMs > maxAgeMs)
    const added = records.length - before.length
    const expired = new Set([...surplus, ...aged.slice(0, added * AGED_PER_CHECKPOINT)])
    if (added > 0 || expired.size > 0) {
      const kept = records.filter((record) => !expired.has(record))
      shadow.housekeep(() => writeCatalog(shadow.workspace, kept))
    }
    return sinceMs >= intervalMs ? intervalMs : intervalMs - sinceMs
  }
}
