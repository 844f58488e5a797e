// Making, finding and measuring snapshots. Each change to their list is a commit of its own.
import { PagesealError } from '../base/errors.js'
import { directoriesIn, directoryIn, pageAt, UNVERSIONED, VERSIONED } from '../pagemap/entry.js'
import { countExclusivePages } from '../pagemap/walk.js'
import type { TransactionManager } from '../transactions/manager.js'
import { type SnapshotRecord, stateAt, writeSnapshotList } from '../transactions/snapshot-list.js'

export function findSnapshot(records: readonly SnapshotRecord[], name: string): SnapshotRecord {
  const record = records.find((candidate) => candidate.name === name)
  if (record !== undefined) return record
  throw new PagesealError('NOT_FOUND', 'There is no snapshot of that name; list the snapshots to see their names')
}

/** A record of the live state. Nothing holds its pages yet, so it must be saved before anything else changes. */
export function recordLiveState(file: TransactionManager, name: string, automatic: boolean): SnapshotRecord {
  file.mergeAll()
  const { state } = file.pages
  const { commit, sizeBytes, layoutId, contentId: liveId } = file.head
  // A snapshot leaves out unversioned collections. If there are any, it needs a content id of its own, or an overlay
  // on the live state would accept the snapshot as its base.
  const contentId = pageAt(directoryIn(state, UNVERSIONED), 0) === 0 ? liveId : liveId.map((byte) => ~byte)
  const createdMs = file.vault.environment.now()
  return { name, createdMs, commit, sizeBytes, automatic, contentId, layoutId, top: directoryIn(state, VERSIONED) }
}

export function saveSnapshots(file: TransactionManager, records: readonly SnapshotRecord[]): void {
  file.housekeep((pages) => writeSnapshotList(pages, records))
}

/** Makes a snapshot's data the live data. `afterwards` runs in the same transaction. */
export function revertTo(file: TransactionManager, record: SnapshotRecord, afterwards: () => void): void {
  const body = (): void => {
    file.changePages((pages) => pages.replaceState((live) => stateAt(live, record)))
    afterwards()
  }
  file.run(body, { kind: 'upkeep' })
}

/** For each snapshot, how many pages neither another one nor the live state has. */
export function countHeldPages(file: TransactionManager, records: readonly SnapshotRecord[]): number[] {
  file.tryMergingAll()
  const { reader, state } = file.pages.viewOf()
  const tops = records.map(({ top }) => top)
  return countExclusivePages(reader, tops, directoriesIn(state))
}
