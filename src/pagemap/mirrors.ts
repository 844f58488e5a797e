// A page that leads to others is written twice, so that one damaged block of the disk never takes them all with it.
// Every node of a page map has such a mirror. This file says which pages of data have one too.
import { readUint32 } from '../base/bytes.js'
import type { Content } from '../scm/superblock.js'
import { directoryOf, MAPS_PER_DIRECTORY, MIRROR_PAGE_AT, SYSTEM } from './entry.js'

/** The first byte of a branch of a store's B+tree. */
const BRANCH = 2

/** Zero for none. */
export function mirrorAt(bytes: Uint8Array, at: number): number {
  return readUint32(bytes, at + MIRROR_PAGE_AT)
}

/** A record is a little longer than a block of the disk, so it shares one with each neighbour and with no other. */
export function shareBlock(page: number, other: number): boolean {
  return Math.abs(page - other) < 2
}

/** False where `needsMirror` is false whatever the page holds. */
export function mayNeedMirror(content: Content, map: number): boolean {
  return directoryOf(map) === SYSTEM || (content.startsWith('store') && map % 2 === 0)
}

/** True for the rules, the list of snapshots, and a store's branches and names of collections. */
export function needsMirror(content: Content, map: number, plain: Uint8Array, start: number): boolean {
  if (!mayNeedMirror(content, map)) return false
  return directoryOf(map) === SYSTEM || map % MAPS_PER_DIRECTORY === 0 || plain[start] === BRANCH
}
