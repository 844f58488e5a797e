// A page that leads to others is written twice, so that one damaged block of the disk never takes them all with it.
// The second copy is its mirror. Every map node has one, and so has every page of the rules, the snapshot list and
// the leftovers.
import type { MapId, PhysicalPage } from '../base/numbers.js'
import { directoryOf, leftoversMapOf, SYSTEM } from './entry.js'

/** Says which further pages of data have a mirror. Only the layer that gives pages their meaning can know. */
export interface MirrorRule {
  /** False if no page of the map has one, whatever it holds. */
  appliesTo(map: MapId): boolean
  /** For a page of a map that it applies to. */
  wantsMirror(map: MapId, plain: Uint8Array, start: number): boolean
}

function isAlwaysMirrored(map: MapId): boolean {
  return directoryOf(map) === SYSTEM || map === leftoversMapOf(directoryOf(map))
}

export function mayNeedMirror(rule: MirrorRule | undefined, map: MapId): boolean {
  return isAlwaysMirrored(map) || rule?.appliesTo(map) === true
}

export function needsMirror(rule: MirrorRule | undefined, map: MapId, plain: Uint8Array, start: number): boolean {
  return isAlwaysMirrored(map) || (rule?.appliesTo(map) === true && rule.wantsMirror(map, plain, start))
}

/** A record is a little longer than a block of the disk, so it shares one with each neighbour and with no other. */
export function shareBlock(page: PhysicalPage, other: PhysicalPage): boolean {
  return Math.abs(page - other) < 2
}
