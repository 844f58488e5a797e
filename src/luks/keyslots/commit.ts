// The one protocol by which keyslots come and go. H1 to H3 are the invariants in ../header/write.ts.
import { PagesealError } from '../../base/errors.js'
import { environmentOf } from '../../scm/environment.js'
import type { Medium } from '../../scm/media/medium.js'
import { allocate, pendingWipes, subtract, takenExtents, withWipes } from '../header/areas.js'
import { type Header, readHeader, withMetadata } from '../header/header.js'
import { encodeMetadata } from '../header/header-copy.js'
import { filterTable, mapTable, type Metadata } from '../header/metadata.js'
import { changedMeanwhile, finishWipes, writeHeader } from '../header/write.js'
import { placeKeyslot } from './keyslot.js'

/**
 * Turns `current` into `next`. The keyslots in `materials`, by number, are new and get free areas here. One header
 * update decides: before it every old secret works, and after it every new one. A refusal writes nothing.
 */
export function commitKeyslots(
  medium: Medium,
  current: Header,
  next: Header,
  materials: ReadonlyMap<number, Uint8Array>,
): Header {
  const offsets = findRoom(current, next, materials)
  if (offsets === undefined) throw noRoom()
  const keyslots = mapTable(next.metadata.keyslots, (slot, id) => {
    return offsets.has(Number(id)) ? placeKeyslot(slot, offsets.get(Number(id))!) : slot
  })
  const placed = { ...next.metadata, keyslots }
  const [before, after] = [takenExtents(current.metadata), takenExtents(placed)]
  const pending = pendingWipes(current.metadata)
  const announced = withMetadata(current, withWipes(current.metadata, subtract([...pending, ...after], before)))
  const switched = withMetadata(next, withWipes(placed, subtract([...pending, ...before], after)))
  encodeMetadata(switched, environmentOf(medium))

  let { sequence } = current
  if (materials.size > 0) {
    // H3: the new areas are listed for wiping until a keyslot refers to them.
    sequence = writeHeader(medium, announced).sequence
    for (const [number, material] of materials) medium.stream(offsets.get(number)!, material)
    medium.fence()
  }
  return finishWipes(medium, writeHeader(medium, { ...switched, sequence }))
}

/** Offsets for the new keyslots, by number, that spare every area of `current`. */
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
 * The header to build on after a key derivation, during which others could run. Their changes to requirements and
 * tokens are kept; after a change to the keys, what was derived no longer applies.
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
