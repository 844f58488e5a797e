// A root is the page that makes a commit real. This file has its bytes, and how an open chooses between the two.
import { asBuffer, PAGE_BYTES, readUint32, readUint64, writeUint32, writeUint64 } from '../base/bytes.js'
import { PagesealError, unlessDamaged } from '../base/errors.js'
import type { PhysicalPage } from '../base/numbers.js'
import type { Vault } from '../file/vault.js'
import { EMPTY_STATE, pageAt, type State, STATE_BYTES } from '../pagemap/entry.js'
import { LISTED_BYTES } from '../pagemap/writer.js'
import { type Head, ID_BYTES } from './head.js'
import { NO_PENDING, PENDING_BYTES, type PendingEntries } from './pending.js'

/** Neighbouring pages share a block of the disk, so each root has an unused page after it. */
export const ROOT_PAGES: readonly PhysicalPage[] = [0, 2]

export const NO_LISTED: Uint8Array = new Uint8Array(0)

export interface Root extends Head {
  /** Counts roots. */
  readonly sequence: number
  readonly state: State
  /** Pages that take the place of those in the state. */
  readonly pending: PendingEntries
  /** The pages that were written along with this root, and share its fence. */
  readonly listed: Uint8Array
  /** Pairs of a first page and a count that are free. A clean close leaves them, to spare the next open a garbage collection. */
  readonly freeExtents: readonly number[]
}

const AT = {
  sequence: 0,
  commit: 8,
  sizeBytes: 16,
  contentId: 24,
  baseId: 40,
  listedCount: 56,
  pendingCount: 58,
  extentCount: 60,
  state: 64,
}
const LISTS_AT = AT.state + STATE_BYTES
export const MAX_EXTENTS = (PAGE_BYTES - LISTS_AT) / 8

export function fitsRoot(listed: Uint8Array, pending: PendingEntries): boolean {
  return LISTS_AT + listed.length + pending.length <= PAGE_BYTES
}

export function encodeRoot(root: Root, page: Uint8Array): Uint8Array {
  page.fill(0)
  for (const field of ['sequence', 'commit', 'sizeBytes'] as const) writeUint64(page, AT[field], root[field])
  for (const field of ['contentId', 'baseId', 'state'] as const) page.set(root[field], AT[field])
  const bytes = asBuffer(page)
  bytes.writeUInt16LE(root.listed.length / LISTED_BYTES, AT.listedCount)
  bytes.writeUInt16LE(root.pending.length / PENDING_BYTES, AT.pendingCount)
  writeUint32(page, AT.extentCount, root.freeExtents.length / 2)
  page.set(root.listed, LISTS_AT)
  page.set(root.pending, LISTS_AT + root.listed.length)
  const extentsAt = LISTS_AT + root.listed.length + root.pending.length
  root.freeExtents.forEach((value, index) => writeUint32(page, extentsAt + index * 4, value))
  return page
}

export function decodeRoot(page: Uint8Array): Root | undefined {
  const pendingAt = LISTS_AT + asBuffer(page).readUInt16LE(AT.listedCount) * LISTED_BYTES
  const extentsAt = pendingAt + asBuffer(page).readUInt16LE(AT.pendingCount) * PENDING_BYTES
  const numbers = readUint32(page, AT.extentCount) * 2
  if (extentsAt + numbers * 4 > PAGE_BYTES) return undefined
  return {
    sequence: readUint64(page, AT.sequence),
    commit: readUint64(page, AT.commit),
    sizeBytes: readUint64(page, AT.sizeBytes),
    contentId: page.slice(AT.contentId, AT.contentId + ID_BYTES),
    baseId: page.slice(AT.baseId, AT.baseId + ID_BYTES),
    state: page.slice(AT.state, AT.state + STATE_BYTES),
    listed: page.slice(LISTS_AT, pendingAt),
    pending: page.slice(pendingAt, extentsAt),
    freeExtents: Array.from({ length: numbers }, (_, index) => readUint32(page, extentsAt + index * 4)),
  }
}

export function listedPages({ listed }: Root): PhysicalPage[] {
  return Array.from({ length: listed.length / LISTED_BYTES }, (_, index) => pageAt(listed, index * LISTED_BYTES))
}

export function rootPageFor(sequence: number): PhysicalPage {
  return ROOT_PAGES[sequence % 2]
}

/** Gives a new file its two roots, and returns the newer. The caller fences. */
export function writeFirstRoots(vault: Vault, head: Head, freeExtents: readonly number[]): Root {
  const empty = { ...head, state: EMPTY_STATE, pending: NO_PENDING, listed: NO_LISTED, freeExtents }
  const roots = [0, 1].map((sequence) => ({ ...empty, sequence }))
  for (const root of roots) {
    vault.pages.write(rootPageFor(root.sequence), 1, encodeRoot(root, new Uint8Array(PAGE_BYTES)), 0)
  }
  return roots[1]
}

/** Undefined if the page is torn or damaged. */
export function readRoot(vault: Vault, page: PhysicalPage): Root | undefined {
  const plain = new Uint8Array(PAGE_BYTES)
  if (vault.layout.pageOffset(page) + vault.layout.recordBytes > vault.device.size) return undefined
  return unlessDamaged(() => vault.pages.read(page, 1, plain, 0)) === undefined ? undefined : decodeRoot(plain)
}

function isComplete(vault: Vault, root: Root): boolean {
  const plain = new Uint8Array(PAGE_BYTES)
  const whole = listedPages(root).every((page, index) =>
    vault.pages.readVersion(page, root.listed, index * LISTED_BYTES, plain, 0),
  )
  plain.fill(0)
  return whole
}

/**
 * The newest root whose pages all check out. Only a root past the superblock's anchor can be a commit that a crash
 * cut short; up to the anchor a bad page is damage, to be reported and not rolled back.
 */
export function chooseRoot(vault: Vault): Root {
  const { anchor } = vault.superblock
  const [newest, older] = ROOT_PAGES.map((page) => readRoot(vault, page))
    .filter((root) => root !== undefined)
    .sort((a, b) => b.sequence - a.sequence)
  if (newest === undefined || newest.sequence < anchor) {
    const message = `Pages ${ROOT_PAGES.join(' and ')}, which hold the last commit, are damaged or stale; restore a backup`
    throw new PagesealError('CORRUPT', message, { page: ROOT_PAGES[0] })
  }
  // Going back takes the root before the newest. If that is unreadable, the newest is the best there is.
  const mayBeCutShort = newest.sequence > anchor && older?.sequence === newest.sequence - 1
  return mayBeCutShort && !isComplete(vault, newest) ? older : newest
}
