// Crash-safe updates of the LUKS2 header.
//
// Terms:
// - copy: the header is stored twice, each time with a checksum and a sequence number. The newest valid copy counts.
// - area: the part of the file, behind the copies, that holds the key material of one keyslot.
// - wipe list: the ranges, recorded in the header, that are still to be overwritten with zeros.
// - settled: both copies are equal and durable, and the wipe list is empty.
//
// Invariants:
// H1. A copy is overwritten only while the other one is valid, durable and at least as new.
// H2. A keyslot's area is durable before any copy refers to it, and is overwritten only when neither copy does.
// H3. Key material to which no keyslot refers lies inside the header's wipe list.
//
// The one exception is a restore that cannot keep the present header: see `overwrite` in ../backup.ts.
import { assertInvariant, type Poisonable } from '../../base/assert.js'
import { PagesealError } from '../../base/errors.js'
import { environmentOf } from '../../scm/environment.js'
import { type Medium, rewrite } from '../../scm/media/medium.js'
import { overlaps, pendingWipes, takenExtents, wipeExtents, withWipes } from './areas.js'
import { readCopies } from './choose-copy.js'
import { type Header, withMetadata } from './header.js'
import { type Contents, encodeCopy, readCopy } from './header-copy.js'

/** A medium whose header may be written. A broken invariant ends its use. */
export type HeaderMedium = Medium & Poisonable

/**
 * Replaces the header; a crash leaves the old one or the new one. The medium must have been settled, or its header
 * created, since it was opened, and `header` must derive from the one that is on it.
 */
export function writeHeader(medium: HeaderMedium, header: Header): Header {
  const { newest, newestOffset, otherOffset } = readCopies(medium)
  // Writing an outdated header would bring back keyslots whose areas are gone.
  if (newest.sequence !== header.sequence) throw changedMeanwhile()
  const next = { ...header, sequence: nextSequence(header.sequence) }
  writeCopy(medium, next, otherOffset)
  const written = readCopy(medium, otherOffset)
  assertInvariant(!('fault' in written) && written.sequence === next.sequence, 'H1', medium)
  writeCopy(medium, next, newestOffset)
  return next
}

/** Makes both copies equal and durable, and finishes the overwriting that a crash interrupted. */
export function settleHeader(medium: HeaderMedium, header: Header): Header {
  const { newest, newestOffset, otherOffset, agree } = readCopies(medium)
  if (newest.sequence !== header.sequence) throw changedMeanwhile()
  // H1: a killed process may have left the newest copy visible but not durable. By H2 the areas need no such care.
  rewrite(medium, newestOffset, newest.copyBytes)
  if (agree) rewrite(medium, otherOffset, newest.copyBytes)
  medium.fence()
  if (!agree) writeCopy(medium, newest, otherOffset)
  return finishWipes(medium, header)
}

/** Overwrites what the wipe list names and then empties the list. Both copies must be durable and equal (H2). */
export function finishWipes(medium: HeaderMedium, header: Header): Header {
  if (header.metadata.config.pageseal_wipe === undefined) return header
  const wipes = pendingWipes(header.metadata)
  for (const offset of [0, header.copyBytes]) {
    const copy = readCopy(medium, offset)
    assertInvariant('fault' in copy || !overlaps(wipes, takenExtents(copy.metadata)), 'H2', medium)
  }
  wipeExtents(medium, wipes)
  medium.fence()
  return writeHeader(medium, withMetadata(header, withWipes(header.metadata, [])))
}

export function writeCopy(medium: Medium, contents: Contents, offset: number): void {
  medium.stream(offset, encodeCopy(contents, offset, environmentOf(medium)))
  medium.fence()
}

export function nextSequence(sequence: bigint): bigint {
  if (sequence < 2n ** 64n - 1n) return sequence + 1n
  throw new PagesealError('CORRUPT', 'The key header has an impossible sequence number; copy the data to a new file')
}

export function changedMeanwhile(): PagesealError {
  return new PagesealError('LOCKED', 'The key header changed during this operation; wait for the other one and retry')
}
