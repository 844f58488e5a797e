// The one protocol by which keyslots are added, replaced and removed. Its terms and the invariants H1 to H3 are in
// ../header/write.ts.
//
// 1. Announce: the header keeps its keyslots, and puts the areas of the new ones on its wipe list.
// 2. The new key material is written to those areas, and fenced.
// 3. Switch: the header gets the new keyslots, and puts the areas of the dropped ones on its wipe list.
// 4. Those areas are overwritten, and the wipe list is emptied.
import { assertInvariant } from '../../base/assert.js'
import { PagesealError } from '../../base/errors.js'
import { environmentOf } from '../../scm/environment.js'
import type { Medium } from '../../scm/media/medium.js'
import {
  allocate,
  type Extent,
  extentOf,
  overlaps,
  pendingWipes,
  subtract,
  takenExtents,
  withWipes,
} from '../header/areas.js'
import { type Header, readHeader, withMetadata } from '../header/header.js'
import { encodeMetadata } from '../header/header-copy.js'
import { filterTable, mapTable, type Metadata } from '../header/metadata.js'
import { changedMeanwhile, finishWipes, type HeaderMedium, writeHeader } from '../header/write.js'
import { placeKeyslot } from './keyslot.js'

/**
 * Turns `current` into `next`. The keyslots in `materials`, by number, are new and get free areas here. One header
 * update decides: before it every old secret works, and after it every new one. A refusal writes nothing.
 */
export function commitKeyslots(
  medium: HeaderMedium,
  current: Header,
  next: Header,
  materials: ReadonlyMap<number, Uint8Array>,
): Header {
  const offsets = findRoom(current, next, materials)
  if (offsets === undefined) throw noRoom()
  const keyslots = mapTable(next.metadata.keyslots, (keyslot, id) => {
    return offsets.has(Number(id)) ? placeKeyslot(keyslot, offsets.get(Number(id))!) : keyslot
  })
  const placed = { ...next.metadata, keyslots }
  const [before, after] = [takenExtents(current.metadata), takenExtents(placed)]
  const pending = pendingWipes(current.metadata)
  const announced = withMetadata(current, withWipes(current.metadata, subtract([...pending, ...after], before)))
  const switched = withMetadata(next, withWipes(placed, subtract([...pending, ...before], after)))
  encodeMetadata(switched, environmentOf(medium))
  const newAreas = [...materials.keys()].map((number) => extentOf(keyslots[number].area))
  assertInvariant(!overlaps(newAreas, before), 'H2', medium)
  const allMaterial = [...pending, ...before, ...after]
  assertInvariant(accountsFor(announced, allMaterial) && accountsFor(switched, allMaterial), 'H3', medium)

  let { sequence } = current
  if (materials.size > 0) {
    sequence = writeHeader(medium, announced).sequence
    for (const [number, material] of materials) medium.stream(offsets.get(number)!, material)
    medium.fence()
  }
  return finishWipes(medium, writeHeader(medium, { ...switched, sequence }))
}

/** Whether every byte of `extents` is in a keyslot's area or on the wipe list. */
function accountsFor({ metadata }: Header, extents: readonly Extent[]): boolean {
  return subtract(extents, [...takenExtents(metadata), ...pendingWipes(metadata)]).length === 0
}

/** Offsets for the new keyslots, by number, clear of every area of `current`. */
export function findRoom(
  current: Header,
  next: Header,
  materials: ReadonlyMap<number, Uint8Array>,
): Map<number, number> | undefined {
  const numbers = [...materials.keys()]
  const sizes = numbers.map((number) => Number(next.metadata.keyslots[number].area.size))
  const offsets = allocate(current, sizes)
  return offsets && new Map(numbers.map((number, index) => [number, offsets[index]]))
}

export function noRoom(): PagesealError {
  return new PagesealError('NO_SPACE', 'The key header has no room for more key material; remove a keyslot first')
}

/**
 * The header to build on after a key derivation, during which other code may have written the header. Its changes to
 * requirements and tokens are kept. A change to the keyslots is refused, since what was derived may no longer apply.
 */
export function latestHeader(medium: Medium, header: Header): Header {
  const latest = readHeader(medium)
  if (latest.sequence === header.sequence) return header
  const keysOf = ({ metadata }: Header): string => JSON.stringify([metadata.keyslots, metadata.digests])
  if (keysOf(latest) !== keysOf(header)) throw changedMeanwhile()
  return latest
}

/** Drops keyslots, and every reference to them. */
export function withoutKeyslots(metadata: Metadata, numbers: readonly number[]): Metadata {
  const stays = (id: string): boolean => !numbers.includes(Number(id))
  return {
    ...metadata,
    keyslots: filterTable(metadata.keyslots, (_, id) => stays(id)),
    tokens: mapTable(metadata.tokens, (token) => ({ ...token, keyslots: token.keyslots.filter(stays) })),
    digests: mapTable(metadata.digests, (digest) => ({ ...digest, keyslots: digest.keyslots.filter(stays) })),
  }
}
