// A header backup is the start of the file, up to the end of the keyslots area, as cryptsetup's is.
import { checkBytes } from '../base/arguments.js'
import { hasCode, PagesealError } from '../base/errors.js'
import { environmentOf } from '../scm/environment.js'
import type { Medium } from '../scm/media/medium.js'
import { extentOf, keyslotsExtent, subtract, takenExtents, wipeExtents, withWipes } from './header/areas.js'
import { readCopies } from './header/choose-copy.js'
import { type Header, readHeader, toHeader, withMetadata, withRequirements } from './header/header.js'
import { encodeCopy, encodeMetadata, type Source } from './header/header-copy.js'
import { filterTable, freeNumber, type Token } from './header/metadata.js'
import { type HeaderMedium, nextSequence, settleHeader, writeCopy } from './header/write.js'
import { commitKeyslots, findRoom } from './keyslots/commit.js'
import { volumeDigest, volumeKeyslots } from './keyslots/digest.js'
import { damageIn, unlock } from './keyslots/unlock.js'
import type { HeaderLimits } from './secrets/limits.js'
import type { Secret } from './secrets/secret.js'

/** The backup has two equal copies and no key material but its keyslots'. It opens with today's secrets for ever. */
export function backupHeader(medium: Medium, header: Header): Uint8Array {
  const damage = damageIn(medium, volumeKeyslots(header.metadata))
  if (damage !== undefined) throw damage
  const clean = withMetadata(header, withWipes(header.metadata, []))
  const backup = new Uint8Array(header.metadataEndBytes)
  for (const offset of [0, header.copyBytes]) backup.set(encodeCopy(clean, offset, environmentOf(medium)), offset)
  for (const { start, end } of takenExtents(header.metadata)) backup.set(medium.load(start, end - start), start)
  return backup
}

export interface RestoreOptions {
  /** Opens the backup. */
  secret: Secret
  limits?: HeaderLimits | undefined
  /**
   * Whether this volume key, with the layout in this header, is the file's. Nothing is written unless it returns
   * true; it may throw instead. The key is wiped afterwards.
   */
  belongs(volumeKey: Uint8Array, backup: Header): boolean | Promise<boolean>
}

/**
 * Replaces the keyslots by those of a backup. While the file's own header can be read and has room for them, a crash
 * leaves the old secrets or the backup's working. Otherwise a crash may leave neither, and the restore is run again.
 */
export async function restoreKeyslots(
  medium: HeaderMedium,
  backup: Uint8Array,
  options: RestoreOptions,
): Promise<Header> {
  // The backup is copied, so that the caller cannot change it between the checks and the writes.
  const bytes = new Uint8Array(checkBytes(backup, 'backup'))
  const source: Source = { size: bytes.length, load: (offset, length) => bytes.slice(offset, offset + length) }
  const saved = readBackup(source)
  const { volumeKey } = await unlock(source, saved, options.secret, options.limits)
  try {
    if (medium.size < saved.metadataEndBytes || (await options.belongs(volumeKey, saved)) !== true) {
      const message = 'The backup is of another file, or from before a key rotation; use a backup of the current key'
      throw new PagesealError('WRONG_KEY', message)
    }
  } finally {
    volumeKey.fill(0)
  }

  const materials = new Map<number, Uint8Array>()
  for (const [id, { area }] of Object.entries(saved.metadata.keyslots)) {
    const { start, end } = extentOf(area)
    materials.set(Number(id), bytes.subarray(start, end))
  }
  const present = readIfPossible(medium)
  if (present === undefined || !sameLayout(present, saved)) return overwrite(medium, saved, materials, present)
  const next = withStateOf(present, saved)
  encodeMetadata(next, environmentOf(medium))
  const current = settleHeader(medium, present)
  if (findRoom(current, next, materials) === undefined) return overwrite(medium, next, materials, current)
  return commitKeyslots(medium, current, next, materials)
}

function readBackup(source: Source): Header {
  try {
    return readHeader(source)
  } catch (cause) {
    if (!hasCode(cause, 'CORRUPT') && !hasCode(cause, 'UNKNOWN_FORMAT')) throw cause
    const fault = cause.code === 'CORRUPT' ? 'is damaged or cut short' : 'is not a LUKS2 header'
    throw new PagesealError(cause.code, `The header backup ${fault}; use another one`, { cause })
  }
}

/** The header on the medium, unless neither copy is usable. */
export function readIfPossible(medium: Medium): Header | undefined {
  try {
    return toHeader(readCopies(medium).newest)
  } catch (error) {
    if (hasCode(error, 'CORRUPT') || hasCode(error, 'UNKNOWN_FORMAT')) return undefined
    throw error
  }
}

function sameLayout(left: Header, right: Header): boolean {
  const fields = ['uuid', 'copyBytes', 'metadataEndBytes', 'dataOffsetBytes'] as const
  return fields.every((field) => left[field] === right[field])
}

/**
 * The backup's header with the present requirements and Pageseal tokens, since those describe the data as it is now.
 * If the present header has another volume key, it is from a rotation that reached no page. The restore undoes that
 * rotation, so the backup keeps its own tokens.
 */
function withStateOf(present: Header, saved: Header): Header {
  const { digest } = volumeDigest(saved.metadata)
  const sameKey = Object.values(present.metadata.digests).some((other) => other.digest === digest)
  if (!sameKey) return withRequirements(saved, present.requirements)
  const isOurs = (token: Token): boolean => token.type.startsWith('pageseal')
  const tokens = { ...filterTable(saved.metadata.tokens, (token) => !isOurs(token)) }
  for (const token of Object.values(present.metadata.tokens).filter(isOurs)) {
    const number = freeNumber(tokens)
    if (number === undefined) throw new PagesealError('NO_SPACE', 'The backup has too many tokens; use another one')
    tokens[number] = { ...token, keyslots: [] }
  }
  return withRequirements(withMetadata(saved, { ...saved.metadata, tokens }), present.requirements)
}

/**
 * Writes a header over whatever is there, without regard to H1 to H3. The areas are written first, so that once a new
 * copy is readable, all of its keyslots are whole.
 */
function overwrite(medium: Medium, saved: Header, materials: Map<number, Uint8Array>, present?: Header): Header {
  const sequence = nextSequence(
    present !== undefined && present.sequence > saved.sequence ? present.sequence : saved.sequence,
  )
  const header = { ...withMetadata(saved, withWipes(saved.metadata, [])), sequence }
  encodeMetadata(header, environmentOf(medium))
  const { keyslots } = header.metadata
  for (const [number, material] of materials) medium.stream(extentOf(keyslots[number].area).start, material)
  wipeExtents(medium, subtract([keyslotsExtent(header)], takenExtents(header.metadata)))
  medium.fence()
  writeCopy(medium, header, 0)
  writeCopy(medium, header, header.copyBytes)
  return header
}
