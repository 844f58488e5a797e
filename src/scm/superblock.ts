// The superblock says what the file is. The LUKS2 header has only a checksum, so nothing that decides how data is
// treated is taken from there: it is here, authenticated under the volume key, and kept twice.
import { createHmac, timingSafeEqual } from 'node:crypto'
import { asBuffer, PAGE_BYTES, readUint64, writeUint64 } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import { type Geometry, MAX_LANES, MAX_PAGES, MAX_RUN_PAGES, superblockOffset } from './layout.js'
import type { Device } from './media/device.js'
import { type Medium, rewrite } from './media/medium.js'

export const FORMAT_VERSION = 2

const MODES = ['sealed', 'in-place'] as const
const CONTENTS = ['region', 'volume', 'store', 'volume overlay', 'store overlay'] as const
export type Content = (typeof CONTENTS)[number]

export interface Superblock extends Geometry {
  /** The oldest format that describes the file. */
  readonly version: number
  readonly content: Content
  /** Grows by one with each update. */
  readonly sequence: number
  readonly sizeBytes: number
  /** A writer has the file open, or crashed. Progress words and cleared bits count only while this is set. */
  readonly inUse: boolean
  /** The bitmap tracks a key rotation: a set bit means the new key. */
  readonly rotating: boolean
  /** A number that the layer above records at a clean close. A volume or store keeps that of its last commit here. */
  readonly anchor: number
}

const MAGIC = Buffer.from('PAGESEAL')
const AT = {
  version: 8,
  mode: 12,
  content: 13,
  inUse: 14,
  rotating: 15,
  sequence: 16,
  sizeBytes: 24,
  maxPages: 32,
  anchor: 40,
  lanes: 48,
  runPages: 50,
  mac: 224,
} as const
const SUPERBLOCK_BYTES = 256
/** Every update changes some of the bytes before this. */
export const SUPERBLOCK_STATE_BYTES: number = AT.sequence + 8

function authenticate(bytes: Uint8Array, volumeKey: Uint8Array): Buffer {
  return createHmac('sha256', volumeKey).update(bytes.subarray(0, AT.mac)).digest()
}

function isAuthentic(bytes: Uint8Array, volumeKey: Uint8Array): boolean {
  return timingSafeEqual(authenticate(bytes, volumeKey), bytes.subarray(AT.mac))
}

/** The version that a new file gets. Regions are the same in both, so older releases can go on reading them. */
export function versionFor(content: Content): number {
  return content === 'region' ? 1 : FORMAT_VERSION
}

export function encodeSuperblock(superblock: Superblock, volumeKey: Uint8Array): Buffer {
  const bytes = Buffer.alloc(SUPERBLOCK_BYTES)
  MAGIC.copy(bytes)
  bytes.writeUInt32LE(superblock.version, AT.version)
  bytes[AT.mode] = MODES.indexOf(superblock.mode)
  bytes[AT.content] = CONTENTS.indexOf(superblock.content)
  bytes[AT.inUse] = Number(superblock.inUse)
  bytes[AT.rotating] = Number(superblock.rotating)
  for (const field of ['sequence', 'sizeBytes', 'maxPages', 'anchor'] as const) {
    writeUint64(bytes, AT[field], superblock[field])
  }
  bytes.writeUInt16LE(superblock.lanes, AT.lanes)
  bytes.writeUInt16LE(superblock.runPages, AT.runPages)
  authenticate(bytes, volumeKey).copy(bytes, AT.mac)
  return bytes
}

/** The fields as they stand, authentic or not, or undefined if they make no sense. */
export function decodeSuperblock(bytes: Buffer): Superblock | undefined {
  const superblock: Superblock = {
    version: bytes.readUInt32LE(AT.version),
    mode: MODES[bytes[AT.mode]],
    content: CONTENTS[bytes[AT.content]],
    inUse: bytes[AT.inUse] !== 0,
    rotating: bytes[AT.rotating] !== 0,
    sequence: readUint64(bytes, AT.sequence),
    sizeBytes: readUint64(bytes, AT.sizeBytes),
    maxPages: readUint64(bytes, AT.maxPages),
    anchor: readUint64(bytes, AT.anchor),
    lanes: bytes.readUInt16LE(AT.lanes),
    runPages: bytes.readUInt16LE(AT.runPages),
  }
  const { mode, content, lanes, runPages, maxPages, sizeBytes } = superblock
  const known = mode !== undefined && content !== undefined && (mode === 'sealed' || content === 'region')
  const lanesFit = lanes >= 1 && lanes <= MAX_LANES && runPages >= 1 && runPages <= MAX_RUN_PAGES
  return known && lanesFit && maxPages <= MAX_PAGES && sizeBytes <= maxPages * PAGE_BYTES ? superblock : undefined
}

/** The copies that carry our magic, unverified. */
export function loadSuperblocks(medium: Medium, metadataEndBytes: number): Buffer[] {
  return [0, 1]
    .map((copy) => superblockOffset(metadataEndBytes, copy))
    .filter((offset) => offset + SUPERBLOCK_BYTES <= medium.size)
    .map((offset) => asBuffer(medium.load(offset, SUPERBLOCK_BYTES)))
    .filter((bytes) => MAGIC.equals(bytes.subarray(0, MAGIC.length)))
}

/** Refuses a later format when every one of `copies` claims it. */
export function checkFormatVersion(copies: Buffer[]): void {
  const version = Math.min(...copies.map((bytes) => bytes.readUInt32LE(AT.version)))
  if (copies.length > 0 && version > FORMAT_VERSION) {
    const message = `The file has format version ${version} and this release reads ${FORMAT_VERSION}; upgrade pageseal`
    throw new PagesealError('UNSUPPORTED', message)
  }
}

/** The newest copy that is authentic under the key, if any is. */
export function authenticSuperblock(copies: Buffer[], volumeKey: Uint8Array): Superblock | undefined {
  const distinct = copies.length === 2 && copies[0].equals(copies[1]) ? [copies[0]] : copies
  const authentic = distinct.filter((bytes) => isAuthentic(bytes, volumeKey))
  for (const bytes of authentic) checkFormatVersion([bytes])
  return authentic
    .map(decodeSuperblock)
    .filter((superblock) => superblock !== undefined)
    .sort((a, b) => b.sequence - a.sequence)[0]
}

/**
 * Writes both copies, one at a time. A copy that does not hold `current` goes first, so that a crash never tears the
 * only good one.
 */
export function writeSuperblock(
  medium: Medium,
  metadataEndBytes: number,
  next: Uint8Array,
  current?: Uint8Array,
): void {
  const offsets = [0, 1].map((copy) => superblockOffset(metadataEndBytes, copy))
  if (current !== undefined && Buffer.compare(medium.load(offsets[1], SUPERBLOCK_BYTES), current) !== 0) {
    offsets.reverse()
  }
  for (const offset of offsets) {
    medium.stream(offset, next)
    medium.fence()
  }
}

/**
 * Tells the device to watch the MAC of the current superblock, which changes with every open and close for writing.
 * If neither copy is current, the file was overwritten since they were read, and the device's next check says so.
 */
export function watchSuperblock(device: Device, metadataEndBytes: number, current: Superblock, key: Uint8Array): void {
  if (device.watch === undefined) return
  const offsets = [0, 1].map((copy) => superblockOffset(metadataEndBytes, copy))
  const copies = offsets.map((offset) => asBuffer(device.load(offset, SUPERBLOCK_BYTES)))
  const found = copies.findIndex((bytes) => authenticSuperblock([bytes], key)?.sequence === current.sequence)
  const expected = copies[found] ?? encodeSuperblock(current, key)
  // Only a sealed file also watches its last write: there each write has a fresh nonce and so differs from any older
  // version, and no caller changes the file's bytes through a view.
  device.watch(offsets[Math.max(found, 0)] + AT.mac, expected.subarray(AT.mac), current.mode === 'sealed')
}

/**
 * Writes both copies again unchanged, so that the caller's next fence makes durable what is now only visible. A torn
 * copy is replaced: it may lack only a word that the next update has too, and would so become authentic after all.
 */
export function settleSuperblocks(
  medium: Medium,
  metadataEndBytes: number,
  current: Superblock,
  key: Uint8Array,
): void {
  const offsets = [0, 1].map((copy) => superblockOffset(metadataEndBytes, copy))
  const torn = offsets.find((offset) => !isAuthentic(medium.load(offset, SUPERBLOCK_BYTES), key))
  for (const offset of offsets) if (offset !== torn) rewrite(medium, offset, SUPERBLOCK_BYTES)
  if (torn === undefined) return
  // What looks torn may be whole under the old key of a rotation, and until this fence the only durable copy.
  medium.fence()
  medium.stream(torn, encodeSuperblock(current, key))
}
