// A backup is a new file with the same keyslots, into which the pages in use are encrypted afresh. It counts as
// created only when it is whole, so a crash or an error leaves nothing that could be taken for a backup.
import { PagesealError } from '../base/errors.js'
import { createVault, isBlank } from '../file/create-vault.js'
import { withDevice } from '../file/open-vault.js'
import { ROTATION_TOKEN } from '../file/rotation-token.js'
import { backupHeader } from '../luks/backup.js'
import { withToken } from '../luks/header/header.js'
import { takeSecret } from '../luks/secrets/secret.js'
import { copyChanges } from '../pagemap/changes.js'
import { directoryIn, EMPTY_STATE, type State, VERSIONED } from '../pagemap/entry.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import type { Medium } from '../scm/media/medium.js'
import type { FrozenHead } from '../transactions/head.js'
import { TransactionManager } from '../transactions/manager.js'
import { transactionalBlueprint } from '../transactions/open.js'
import { type SnapshotRecord, stateAt, writeSnapshotList } from '../transactions/snapshot-list.js'
import { trim } from './compact.js'
import { pace } from './pace.js'
import { type Subject, withSnapshotsPinned } from './subject.js'

/** A copy is written once from start to end, so it needs few frames. */
const COPY_FRAMES = 512

export function writeBackup(subject: Subject, target: string | Medium): Promise<void> {
  const { file, view } = subject.main
  const snapshots = subject.hasSnapshots ? file.snapshotsIn(view) : []
  const fill = (copy: TransactionManager): Promise<void> => copyEverything(copy, subject, snapshots)
  return withSnapshotsPinned(file, snapshots, () => createCopy(file, target, subject.head, fill))
}

/** Creates a file of the same kind and with the same keys as `source`, and commits whatever `fill` puts into it. */
export async function createCopy(
  source: TransactionManager,
  target: string | Medium,
  { commit, sizeBytes, contentId }: FrozenHead,
  fill: (copy: TransactionManager) => Promise<void>,
): Promise<void> {
  const { vault, mirrorRule } = source
  const settings = {
    ...vault.settings,
    readOnly: false,
    create: true,
    medium: 'auto' as const,
    maxPlaintextPages: Math.min(vault.settings.maxPlaintextPages, COPY_FRAMES),
    secret: takeSecret(vault.secret),
  }
  const blueprint = transactionalBlueprint(vault.superblock.content, { sizeBytes }, async (created, root) => {
    const copy = new TransactionManager(created, root, { durability: 'sync', mirrorRule })
    try {
      await fill(copy)
      copy.run(() => {}, { head: { commit, sizeBytes, contentId } })
      trim(copy)
      copy.finish()
    } finally {
      copy.release()
    }
  })
  await withDevice(target, settings, async (device) => {
    if (!isBlank(device)) {
      throw new PagesealError('PROTECTED', 'A copy never replaces a file; remove it, or name another')
    }
    const header = backupHeader(vault.device, withToken(vault.header, ROTATION_TOKEN, undefined))
    const created = await createVault(device, settings, { ...blueprint, keys: { header, volumeKey: vault.volumeKey } })
    created.release()
  })
}

/** Each snapshot is copied as its changes from the one before, so they share their pages in the copy too. */
async function copyEverything(
  copy: TransactionManager,
  { main, overlay }: Subject,
  snapshots: readonly SnapshotRecord[],
): Promise<void> {
  const copyFrom = ({ reader }: FrozenView, from: State, to: State): Promise<void> =>
    pace(copyChanges(reader, from, to, copy), main.file.vault)
  const copied: SnapshotRecord[] = []
  // Until the snapshot list is written, nothing else holds the pages of the copied snapshots.
  const held: FrozenView[] = []
  let previous = EMPTY_STATE
  for (const record of snapshots) {
    const next = stateAt(EMPTY_STATE, record)
    await copyFrom(main.view, previous, next)
    const { state } = copy.freeze()
    held.push(copy.pin(state))
    copied.push({ ...record, top: directoryIn(state, VERSIONED) })
    previous = next
  }
  await copyFrom(main.view, previous, main.view.state)
  if (overlay !== undefined) await copyFrom(overlay.view, EMPTY_STATE, overlay.view.state)
  if (copied.length > 0) writeSnapshotList(copy, copied)
  copy.freeze()
  for (const view of held) copy.unpin(view)
}
