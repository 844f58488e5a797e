// The LUKS2 header as a value, and its updates.
//
// Invariants:
// H1. A copy is overwritten only while the other one is valid, durable and at least as new.
// H2. A keyslot's area is durable before any copy refers to it, and is overwritten only when neither copy does.
// H3. Key material to which no keyslot refers lies inside the header's wipe list.
import { PagesealError } from '../../base/errors.js'
import { environmentOf } from '../../scm/environment.js'
import { type Medium, rewrite } from '../../scm/media/medium.js'
import { keyslotsExtent, pendingWipes, wipeExtents, withWipes } from './areas.js'
import { readCopies } from './choose-copy.js'
import { type Contents, encodeCopy, type Source } from './header-copy.js'
import { filterTable, freeNumber, type Metadata } from './metadata.js'

/** An immutable value. It is not authenticated: anyone who can write the file can change all of it. */
export interface Header extends Contents {
  /** The mandatory requirements. A program must leave the file alone unless it knows them all. */
  readonly requirements: readonly string[]
  /** The end of the keyslots area. */
  readonly metadataEndBytes: number
  /** Where segment 0 starts, and its cipher. */
  readonly dataOffsetBytes: number
  readonly cipherName: string
}

export function toHeader(contents: Contents): Header {
  const { copyBytes, sequence, uuid, label, subsystem, metadata } = contents
  const segment = metadata.segments[0]
  return {
    copyBytes,
    sequence,
    uuid,
    label,
    subsystem,
    metadata,
    requirements: metadata.config.requirements?.mandatory ?? [],
    metadataEndBytes: keyslotsExtent(contents).end,
    dataOffsetBytes: Number(segment.offset),
    cipherName: segment.type === 'crypt' ? segment.encryption! : segment.type,
  }
}

/** Reads the newest valid copy. Never writes. */
export function readHeader(medium: Source): Header {
  const header = toHeader(readCopies(medium).newest)
  if (medium.size < header.metadataEndBytes) {
    throw new PagesealError(
      'CORRUPT',
      `The file is cut short: it has ${medium.size} bytes and its key header alone needs ` +
        `${header.metadataEndBytes}. Copy it again, or restore a backup`,
    )
  }
  return header
}

/**
 * Replaces the header; a crash leaves the old one or the new one. The medium must have been settled or formatted
 * since it was opened, and `header` must derive from the one that is on it.
 */
export function writeHeader(medium: Medium, header: Header): Header {
  const { newest, newestOffset, otherOffset } = readCopies(medium)
  // An outdated value would bring back keyslots whose areas are gone.
  if (newest.sequence !== header.sequence) throw changedMeanwhile()
  const next = { ...header, sequence: nextSequence(header.sequence) }
  writeCopy(medium, next, otherOffset)
  writeCopy(medium, next, newestOffset)
  return next
}

/** Makes both copies equal and durable, and finishes the overwriting that a crash interrupted. */
export function settleHeader(medium: Medium, header: Header): Header {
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
export function finishWipes(medium: Medium, header: Header): Header {
  if (header.metadata.config.pageseal_wipe === undefined) return header
  wipeExtents(medium, pendingWipes(header.metadata))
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

export function withMetadata(header: Header, metadata: Metadata): Header {
  return toHeader({ ...header, metadata })
}

/** Sets the list of mandatory requirements. */
export function withRequirements(header: Header, names: readonly string[]): Header {
  const { config } = header.metadata
  const all = { ...config.requirements, mandatory: names.length > 0 ? [...names] : undefined }
  const requirements = Object.values(all).some((list) => list !== undefined) ? all : undefined
  return withMetadata(header, { ...header.metadata, config: { ...config, requirements } })
}

/** Sets the one token of a type, or removes it if `fields` is undefined. */
export function withToken(header: Header, type: string, fields: Record<string, string> | undefined): Header {
  const tokens = filterTable(header.metadata.tokens, (token) => token.type !== type)
  if (fields === undefined) return withMetadata(header, { ...header.metadata, tokens })
  if ('type' in fields || 'keyslots' in fields) throw new TypeError('LUKS2 reserves the token fields type and keyslots')
  const number = freeNumber(tokens)
  if (number === undefined) {
    throw new PagesealError('NO_SPACE', 'The key header has no free token; remove one with "cryptsetup token remove"')
  }
  const token = { type, keyslots: [], ...fields }
  return withMetadata(header, { ...header.metadata, tokens: { ...tokens, [number]: token } })
}

/** The fields of the first token of a type, as `withToken` takes them. */
export function findToken(header: Header, type: string): Record<string, unknown> | undefined {
  const token = Object.values(header.metadata.tokens).find((token) => token.type === type)
  return token && filterTable(token, (_, field) => field !== 'type' && field !== 'keyslots')
}
