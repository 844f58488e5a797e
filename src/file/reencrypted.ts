// A closed in-place region that "cryptsetup reencrypt" has been through.
//
// cryptsetup rewrites the data and then extends the keyslots area up to it, over the superblocks, lanes and bitmap.
// What is left is an image like any other of cryptsetup's. It is never made writable again: nothing in it is
// authenticated, so it looks the same as a region under another file's header, whose data a write would destroy.
import { PAGE_BYTES, roundUp } from '../base/bytes.js'
import type { Header } from '../luks/header/header.js'
import { MAX_KEYSLOTS_BYTES, SEALED_CIPHER_NAME } from '../luks/header/metadata.js'
import type { Medium } from '../scm/media/medium.js'
import { decodeSuperblock, loadSuperblocks } from '../scm/superblock.js'
import { headerBytesOf } from './create-vault.js'
import { SUBSYSTEM } from './vault.js'

export const REENCRYPTED: string = 'This region was re-encrypted by cryptsetup'

/** Whether the header names Pageseal as its subsystem but leaves no room for our superblocks. */
export function isReencrypted(header: Header): boolean {
  if (header.subsystem !== SUBSYSTEM || header.cipherName === SEALED_CIPHER_NAME) return false
  const cannotGrow = Number(header.metadata.config.keyslots_size) === MAX_KEYSLOTS_BYTES
  return cannotGrow || header.metadataEndBytes === header.dataOffsetBytes
}

/**
 * The segment holds whole pages. The region's exact size is in its old superblock, until cryptsetup uses that place.
 * That superblock can no longer be authenticated, so its size is used only if it lies within the segment's last page.
 */
export function sizeBeforeReencryption(medium: Medium, segmentBytes: number): number {
  const sizes = loadSuperblocks(medium, headerBytesOf('in-place')).map((copy) => decodeSuperblock(copy)?.sizeBytes)
  return sizes.find((size) => size !== undefined && roundUp(size, PAGE_BYTES) === segmentBytes) ?? segmentBytes
}
