// A restore overwrites the keyslots, which may hold the only copy of the key that the data is under. An authentic
// superblock shows that the backup was the file's once. It does not show that it still is: cryptsetup can re-encrypt or
// format the data and leave the superblock alone. So a header that is there has to be shown replaceable first.
import { setImmediate } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { checkBytes, checkOptions, refuseOptions } from '../base/arguments.js'
import { isZero, PAGE_BYTES } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import { SealedCipher } from '../cipher/sealed-cipher.js'
import { readIfPossible, restoreKeyslots } from '../luks/backup.js'
import { hasIntactCopy } from '../luks/header/choose-copy.js'
import { findToken, type Header } from '../luks/header/header.js'
import { SEALED_CIPHER_NAME } from '../luks/header/metadata.js'
import { volumeDigest } from '../luks/keyslots/digest.js'
import { wipeSecret } from '../luks/secrets/secret.js'
import { isBeingReencrypted } from '../luks/segment.js'
import { environmentOf } from '../scm/environment.js'
import { Layout } from '../scm/layout.js'
import type { Device } from '../scm/media/device.js'
import { checkTarget, type Target } from '../scm/media/open-device.js'
import { authenticSuperblock, loadSuperblocks, type Superblock } from '../scm/superblock.js'
import { withDevice } from './open-vault.js'
import { type OpenOptions, parseOptions, type Settings } from './options.js'
import { isReencrypted, REENCRYPTED } from './reencrypted.js'
import { ROTATION_TOKEN, unwrapOldKey } from './rotation-token.js'

export type RestoreHeaderOptions = Pick<OpenOptions, 'passphrase' | 'key' | 'limits'>

/** A backup that has been unlocked, and the file's superblock that is authentic under its key. */
interface Backup {
  readonly header: Header
  readonly volumeKey: Uint8Array
  /** Present if the backup was made during a key rotation. */
  readonly oldKey: Uint8Array | undefined
  readonly superblock: Superblock
}

const PAGES_BETWEEN_YIELDS = 4096

/**
 * Replaces the keyslots of a closed file by those of `keys.backupHeader()`. The secret must open the backup, the backup
 * must hold the file's present volume key, and the file's header must hold no other key that the data may be under.
 * Otherwise nothing is written.
 */
export async function restoreHeader(target: Target, backup: Uint8Array, options: RestoreHeaderOptions): Promise<void> {
  refuseOptions(arguments, 3, 'restoreHeader')
  checkOptions(options, ['passphrase', 'key', 'limits'])
  checkBytes(backup, 'backup')
  const checked = checkTarget(target)
  const settings = parseOptions({ ...options, create: false }, [])
  const { secret, limits } = settings
  await withDevice(checked, settings, async (device) => {
    const belongs = (volumeKey: Uint8Array, saved: Header): Promise<boolean> => fits(device, settings, saved, volumeKey)
    await restoreKeyslots(device, backup, { secret, limits, belongs })
    device.close()
    wipeSecret(secret)
  })
}

/** False for a backup of another file or key. Throws if there is a more exact reason to refuse it. */
async function fits(device: Device, settings: Settings, header: Header, volumeKey: Uint8Array): Promise<boolean> {
  if (isReencrypted(header) || isBeingReencrypted(header)) {
    const cause = 'The backup was made during or after a re-encryption by cryptsetup, so no superblock can vouch for it'
    throw new PagesealError('WRONG_KEY', `${cause}; use it with cryptsetup`)
  }
  const superblock = authenticSuperblock(loadSuperblocks(device, header.metadataEndBytes), volumeKey)
  const oldKey = unwrapOldKey(settings.engine, header, volumeKey)
  try {
    if (superblock === undefined || (superblock.rotating && oldKey === undefined)) return false
    const present = readIfPossible(device)
    if (await isReplaceable(device, settings, present, { header, volumeKey, oldKey, superblock })) return true
    throw new PagesealError('WRONG_KEY', whyKept(present))
  } finally {
    oldKey?.fill(0)
  }
}

/**
 * Whether the data cannot depend on the `present` header.
 * `present` is undefined if the file's header is lost, or is whole and cannot be parsed.
 */
async function isReplaceable(
  device: Device,
  settings: Settings,
  present: Header | undefined,
  backup: Backup,
): Promise<boolean> {
  const sealed = backup.superblock.mode === 'sealed'
  if (present === undefined && !hasIntactCopy(device)) return true
  if (present !== undefined) {
    // A re-encryption can keep the key and change the cipher or the sector size.
    if (!sealed && !isDeepStrictEqual(present.metadata.segments, backup.header.metadata.segments)) return false
    if (!namesOtherKey(present, backup.header)) return true
    // A key rotation re-encrypts no page until both superblocks are under its new key.
    if (findToken(present, ROTATION_TOKEN) !== undefined) {
      const copies = loadSuperblocks(device, backup.header.metadataEndBytes)
      return copies.every((copy) => authenticSuperblock([copy], backup.volumeKey) !== undefined)
    }
  }
  // In-place pages decrypt under any key, so they prove nothing.
  if (!sealed) return false
  const { authentic, other } = await countPages(device, settings, backup)
  // Only Pageseal writes under a sealed header, and it changes the key of all pages, so a few others are damage. What
  // is or was a log counts among the others, however much it is, so a file that has one needs only some authentic
  // pages.
  const hasLog = backup.superblock.version > 1 && backup.superblock.content !== 'region'
  if (present?.cipherName === SEALED_CIPHER_NAME) return other === 0 || authentic > (hasLog ? 1 : other)
  return other === 0
}

/**
 * Whether `present` has the digest of another key than `saved`.
 * Digests of no segment are left out: they belong to cryptsetup's unbound keyslots.
 */
function namesOtherKey(present: Header, saved: Header): boolean {
  const { digest } = volumeDigest(saved.metadata)
  return Object.values(present.metadata.digests).some((other) => other.segments.length > 0 && other.digest !== digest)
}

/** Counts the records of a sealed file, up to its very end, that the backup's keys open. Unwritten ones are skipped. */
async function countPages(
  device: Device,
  { engine }: Settings,
  { header, superblock, volumeKey, oldKey }: Backup,
): Promise<{ authentic: number; other: number }> {
  const layout = new Layout(superblock, header.metadataEndBytes)
  const keys = oldKey === undefined ? [volumeKey] : [volumeKey, oldKey]
  const ciphers = keys.map((key) => new SealedCipher(engine, key, environmentOf(device)))
  const plain = new Uint8Array(PAGE_BYTES)
  const counts = { authentic: 0, other: 0 }
  try {
    for (let page = 0; layout.pageOffset(page) + layout.recordBytes <= device.size; page++) {
      const record = device.load(layout.pageOffset(page), layout.recordBytes)
      if (ciphers.some((cipher) => cipher.decrypt(page, 1, plain, 0, record, 0) === 1)) counts.authentic++
      else if (!isZero(record)) counts.other++
      if ((page + 1) % PAGES_BETWEEN_YIELDS === 0) await setImmediate()
    }
    return counts
  } finally {
    plain.fill(0)
    for (const cipher of ciphers) cipher.destroy()
  }
}

function whyKept(present: Header | undefined): string {
  if (present !== undefined && isBeingReencrypted(present)) {
    return 'cryptsetup is re-encrypting this file, and the backup is from before that; let "cryptsetup reencrypt" finish'
  }
  if (present !== undefined && isReencrypted(present)) {
    return `${REENCRYPTED}, and the backup is from before that. The data needs the present header, and can be read with it`
  }
  return (
    "The file's key header is whole and is not for the backup's key and cipher, so the data may depend on it. If it " +
    'is there by mistake, copy the file, erase the header of the copy with "wipefs --all", and restore to the copy'
  )
}
