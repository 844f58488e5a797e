// A backup is a new file with the same keyslots, into which the pages in use are encrypted afresh. It counts as
// created only when it is whole, so a crash or an error leaves nothing that could be taken for a backup.
import { PagesealError } from '../base/errors.js'
import { createVault, isBlank } from '../file/create-vault.js'
import { withDevice } from '../file/open-vault.js'
import { ROTATION_TOKEN } from '../file/rotation-token.js'
import type { Vault } from '../file/vault.js'
import { backupHeader } from '../luks/backup.js'
import { withToken } from '../luks/header/header.js'
import { takeSecret } from '../luks/secrets/secret.js'
import { copyChanges } from '../pagemap/changes.js'
import { directoryIn, EMPTY_STATE, type State, VERSIONED, withDirectory } from '../pagemap/entry.js'
import type { FrozenView, Reader } from '../pagemap/reader.js'
import type { Medium } from '../scm/media/medium.js'
import { Shadow } from '../transactions/manager.js'
import { shadowBlueprint } from '../transactions/open.js'
import type { Head } from '../transactions/root.js'
import { type SnapshotRecord, writeCatalog } from '../transactions/snapshot-list.js'
import { trim } from './compact.js'
import { pace } from './pace.js'

/** Everything is pinned for as long as the copy takes. */
export interface BackupSource {
  /** Gives the copy its keys and its kind. */
  readonly vault: Vault
  readonly reader: Reader
  readonly head: Pick<Head, 'commit' | 'sizeBytes' | 'contentId'>
  readonly state: State
  readonly snapshots: readonly SnapshotRecord[]
  /** Changes to lay over the state. */
  readonly overlay: FrozenView | undefined
}

/** Frames of the copy. */
const COPY_PAGES = 512

export function writeBackup(source: BackupSource, target: string | Medium): Promise<void> {
  return createCopy(source.vault, target, source.head, (copy) => copyEverything(copy, source))
}

/** Creates a file like the vault's, with whatever `fill` puts into its workspace. */
export async function createCopy(
  vault: Vault,
  target: string | Medium,
  head: BackupSource['head'],
  fill: (copy: Shadow) => Promise<void>,
): Promise<void> {
  const maxPlaintextPages = Math.min(vault.settings.maxPlaintextPages, COPY_PAGES)
  const settings = {
    ...vault.settings,
    readOnly: false,
    create: true,
    medium: 'auto' as const,
    maxPlaintextPages,
    secret: takeSecret(vault.secret),
  }
  await withDevice(target, settings, async (device) => {
    if (!isBlank(device))
      throw new PagesealError('PROTECTED', 'A copy never replaces a file; remove it, or name another')
    const blueprint = shadowBlueprint(vault.superblock.content, head, async (created, root) => {
      const copy = new Shadow(created, root, 'sync')
      try {
        await fill(copy)
        copy.transaction(() => {}, { head })
        trim(copy)
        copy.finish()
      } finally {
        copy.release()
      }
    })
    const header = backupHeader(vault.device, withToken(vault.header, ROTATION_TOKEN, undefined))
    const created = await createVault(device, settings, { ...blueprint, keys: { header, volumeKey: vault.volumeKey } })
    created.release()
  })
}

/** Each snapshot is copied as its changes from the one before, so they share their pages in the copy too. */
async function copyEverything(copy: Shadow, { reader, state, snapshots, overlay }: BackupSource): Promise<void> {
  const { workspace, pins } = copy
  const check = (): void => reader.vault.device.check()
  const records: SnapshotRecord[] = []
  const held: FrozenView[] = []
  let previous = EMPTY_STATE
  for (const record of snapshots) {
    const next = withDirectory(EMPTY_STATE, VERSIONED, record.top)
    await pace(copyChanges(reader, previous, next, workspace), check)
    held.push(pins.pin(workspace.state))
    records.push({ ...record, top: directoryIn(workspace.state, VERSIONED) })
    previous = next
  }
  await pace(copyChanges(reader, previous, state, workspace), check)
  if (overlay !== undefined) await pace(copyChanges(overlay.reader, EMPTY_STATE, overlay.state, workspace), check)
  if (records.length > 0) writeCatalog(workspace, records)
  workspace.writeOut()
  for (const view of held) pins.unpin(view)
}
