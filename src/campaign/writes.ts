// Tells, from the bytes alone, what a write to a sealed file holds.
import { isZero, readUint32 } from '../base/bytes.js'
import type { Operation } from '../crash/index.js'
import type { Layout } from '../scm/layout.js'
import type { Medium } from '../scm/media/medium.js'
import { RECORD_HEAD_BYTES, RECORD_UNIT_BYTES } from '../transactions/log/record.js'

/** Where a record of the log has its length, in the clear. */
const LENGTH_AT = 36

/** `other` is all that has no stamp: what lies before the pages, and the zeros for a new segment or a freed page. */
export type WriteKind = 'pages' | 'log' | 'other'

/** Call it when the write has been made. No whole record of the log has the length of a number of pages. */
export function kindOfWrite(medium: Medium, layout: Layout, { offset, length }: Operation): WriteKind {
  const within = offset - layout.pageOffset(0)
  if (layout.mode !== 'sealed' || within < 0 || length < RECORD_HEAD_BYTES) return 'other'
  if (isZero(medium.load(offset, RECORD_HEAD_BYTES))) return 'other'
  return within % layout.recordBytes === 0 && length % layout.recordBytes === 0 ? 'pages' : 'log'
}

/** What the record of the log at `offset` claims as its length. */
export function claimedLength(medium: Medium, offset: number): number {
  return readUint32(medium.load(offset + LENGTH_AT, 4), 0)
}

/**
 * The offsets of the stamps in a write, each of which has its tag after it. A record that crosses into another segment
 * is two writes, and the first has its stamp. The start of the second is listed too, which does no harm: it is
 * ciphertext, and so like no other stamp.
 */
export function headsIn(medium: Medium, layout: Layout, { offset, length }: Operation, kind: WriteKind): number[] {
  const heads: number[] = []
  for (let at = offset; at + RECORD_HEAD_BYTES <= offset + length;) {
    if (!isZero(medium.load(at, RECORD_HEAD_BYTES))) heads.push(at)
    at += kind === 'pages' ? layout.recordBytes : Math.max(RECORD_UNIT_BYTES, claimedLength(medium, at))
  }
  return heads
}
