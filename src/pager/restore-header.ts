import { checkBytes, checkOptions, refuseOptions } from '../base/arguments.js'
import { restoreHeader as restoreKeyslots } from '../keys/backup.js'
import type { Header } from '../keys/header.js'
import { wipeSecret } from '../keys/secret.js'
import { checkTarget, type Target } from '../scm/open-device.js'
import { authenticSuperblock, loadSuperblocks } from '../scm/superblock.js'
import { withDevice } from './open-vault.js'
import { type OpenOptions, parseOptions } from './options.js'
import { unwrapOldKey } from './rotation-token.js'

export type RestoreHeaderOptions = Pick<OpenOptions, 'passphrase' | 'key' | 'limits'>

/**
 * Replaces the keyslots of a closed file by those of `keys.backupHeader()`. The secret must open the backup, and the
 * backup must hold the file's present volume key; otherwise nothing is written.
 */
export async function restoreHeader(target: Target, backup: Uint8Array, options: RestoreHeaderOptions): Promise<void> {
  refuseOptions(arguments, 3, 'restoreHeader')
  checkOptions(options, ['passphrase', 'key', 'limits'])
  checkBytes(backup, 'backup')
  const checked = checkTarget(target)
  const settings = parseOptions({ ...options, create: false }, [])
  const { secret, limits, engine } = settings
  await withDevice(checked, settings, async (device) => {
    const belongs = (volumeKey: Uint8Array, saved: Header): boolean => {
      const superblock = authenticSuperblock(loadSuperblocks(device, saved.metadataEndBytes), volumeKey)
      const oldKey = unwrapOldKey(engine, saved, volumeKey)
      oldKey?.fill(0)
      return superblock !== undefined && (!superblock.rotating || oldKey !== undefined)
    }
    await restoreKeyslots(device, backup, { secret, limits, belongs })
    device.close()
    wipeSecret(secret)
  })
}
