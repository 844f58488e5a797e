// The LUKS2 header as a value: reading it, and deriving a changed one. write.ts puts such a value on the medium.
import { PagesealError } from '../../base/errors.js'
import { keyslotsExtent } from './areas.js'
import { readCopies } from './choose-copy.js'
import type { Contents, Source } from './header-copy.js'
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
