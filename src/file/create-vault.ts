// Creation is all or nothing without a temporary file. The first thing written is a marker in bytes 0 to 8, and the
// last is the LUKS magic over it. A file that carries the marker was never handed to a caller, so it is started anew.
import { setImmediate } from 'node:timers/promises'
import { copySecret, isZero, PAGE_BYTES } from '../base/bytes.js'
import { createHeader, metadataEndBytes } from '../luks/create.js'
import { type Header, readHeader } from '../luks/header/header.js'
import { LUKS_MAGIC } from '../luks/header/header-copy.js'
import { SEALED_CIPHER_NAME, XTS_CIPHER_NAME } from '../luks/header/metadata.js'
import { checkNewSecret } from '../luks/secrets/secret.js'
import { environmentOf, randomBytes } from '../scm/environment.js'
import { type Geometry, Layout, type Mode, superblockOffset } from '../scm/layout.js'
import type { Device } from '../scm/media/device.js'
import { type Content, encodeSuperblock, versionFor } from '../scm/superblock.js'
import type { Settings } from './options.js'
import { REQUIREMENTS, SUBSYSTEM, Vault } from './vault.js'

export interface Blueprint extends Geometry {
  readonly content: Content
  readonly sizeBytes: number
  /** Writes the first pages; they are fenced afterwards. By default every page is filled with zeros. */
  initialize?(vault: Vault): Promise<void> | undefined
  /** A header backup and its key, for a file that opens with the secrets of another. */
  readonly keys?: { readonly header: Uint8Array; readonly volumeKey: Uint8Array }
}

const UNFINISHED: Uint8Array = Buffer.from('\x00pgs-new', 'latin1')

/** Each keyslots area has room for eight keyslots, and for their replacements during a key rotation. */
export const KEYS_BY_MODE = {
  sealed: { keyBytes: 32, keyslotsBytes: 2 * 1024 * 1024, cipherName: SEALED_CIPHER_NAME },
  'in-place': { keyBytes: 64, keyslotsBytes: 4 * 1024 * 1024, cipherName: XTS_CIPHER_NAME },
} as const

const SCAN_BYTES = 1024 * 1024
const PAGES_BETWEEN_YIELDS = 16_384

/** Where the key header of a new file ends. */
export function headerBytesOf(mode: Mode): number {
  return metadataEndBytes(KEYS_BY_MODE[mode].keyslotsBytes)
}

/** True when there is nothing on the medium to lose. */
export function isBlank(device: Device): boolean {
  const start = device.load(0, Math.min(UNFINISHED.length, device.size))
  if (Buffer.compare(start, UNFINISHED) === 0) return true
  if (!start.every((byte, index) => byte === 0 || byte === UNFINISHED[index])) return false
  if (device.size === 0 || device.size === UNFINISHED.length) return true
  // A caller's new medium may be zeros of any length. A file of zeros is more likely a damaged one, so it is kept.
  if (device.kind !== 'custom') return false
  for (let offset = start.length; offset < device.size; offset += SCAN_BYTES) {
    if (!isZero(device.load(offset, Math.min(SCAN_BYTES, device.size - offset)))) return false
  }
  return true
}

/** Writes a header backup, except for its magic and the zeros at its end, which the new file has already. */
function copyHeader(device: Device, backup: Uint8Array): Header {
  device.stream(LUKS_MAGIC.length, backup.subarray(LUKS_MAGIC.length, backup.findLastIndex((byte) => byte !== 0) + 1))
  return readHeader(device)
}

/** Returns a vault that is active already. */
export async function createVault(device: Device, settings: Settings, blueprint: Blueprint): Promise<Vault> {
  const { mode, lanes, runPages, maxPages, content, sizeBytes, keys } = blueprint
  const { keyBytes, keyslotsBytes, cipherName } = KEYS_BY_MODE[mode]
  const layout = new Layout(blueprint, keys?.header.length ?? headerBytesOf(mode))
  const pageCount = Math.ceil(sizeBytes / PAGE_BYTES)
  const volumeKey = keys ? copySecret(keys.volumeKey) : randomBytes(environmentOf(device), keyBytes)
  let vault: Vault | undefined
  try {
    if (keys === undefined) checkNewSecret(settings.secret)
    device.resize(UNFINISHED.length)
    device.stream(0, UNFINISHED)
    device.fence()
    device.resize(layout.fileBytes(pageCount))

    const { secret, kdf, limits } = settings
    const names = { cipherName, subsystem: SUBSYSTEM, requirements: [REQUIREMENTS[mode]] }
    const sizes = { keyslotsBytes, dataOffsetBytes: layout.dataOffset }
    const header = keys
      ? copyHeader(device, keys.header)
      : await createHeader(device, { secret, kdf, limits, volumeKey, ...names, ...sizes })
    const state = { version: versionFor(content), sequence: 1, inUse: true, rotating: false, anchor: 0 }
    const superblock = { mode, lanes, runPages, maxPages, content, sizeBytes, ...state }
    const encoded = encodeSuperblock(superblock, volumeKey)
    for (const copy of [0, 1]) device.stream(superblockOffset(header.metadataEndBytes, copy), encoded)
    vault = new Vault(device, settings, {
      header,
      superblock,
      superblockKey: volumeKey,
      volumeKey,
      oldKey: undefined,
      slot: keys ? undefined : 0,
      active: true,
    })

    vault.pages.bitmap.initialize(0, mode === 'sealed' ? pageCount : maxPages)
    await blueprint.initialize?.(vault)
    for (let page = 0; blueprint.initialize === undefined && page < pageCount; page += PAGES_BETWEEN_YIELDS) {
      if (page > 0) await setImmediate()
      vault.fillWithZeros(page, Math.min(pageCount, page + PAGES_BETWEEN_YIELDS))
    }
    device.fence()

    device.makePrivate()
    device.syncName()
    device.stream(0, LUKS_MAGIC)
    device.fence()
    return vault
  } catch (error) {
    device.abandon()
    vault?.release()
    volumeKey.fill(0)
    throw error
  }
}
