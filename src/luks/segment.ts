// What a header says about the data, for images that cryptsetup made.
import { quote } from '../base/arguments.js'
import { PagesealError } from '../base/errors.js'
import type { Header } from './header/header.js'
import { XTS_CIPHER_NAME } from './header/metadata.js'
import { volumeKeyslots } from './keyslots/digest.js'

export interface SegmentLayout {
  offsetBytes: number
  /** A whole number of sectors. */
  sizeBytes: number
  sectorBytes: number
  /** The tweak of the first sector. Tweaks count 512-byte units, whatever the sector size. */
  ivTweak: number
}

/** `mediumSizeBytes` is the size of the medium with the data, which for a detached header is not the header's. */
export function describeSegment(header: Header, mediumSizeBytes: number): SegmentLayout {
  const segments = Object.values(header.metadata.segments)
  if (segments.length > 1) {
    const message = `The image has ${segments.length} segments and only one is supported; let "cryptsetup reencrypt" finish`
    throw new PagesealError('UNSUPPORTED', message)
  }
  const [segment] = segments
  if (segment.type !== 'crypt') throw unsupported(`the segment type ${quote(segment.type)}`)
  if (segment.integrity !== undefined) {
    const type = segment.integrity?.type
    throw unsupported(`integrity protection${typeof type === 'string' ? ` with ${quote(type.slice(0, 64))}` : ''}`)
  }
  if (header.cipherName !== XTS_CIPHER_NAME) {
    const advice = `change it with "cryptsetup reencrypt --cipher ${XTS_CIPHER_NAME} --key-size 512"`
    throw unsupported(`the cipher ${quote(header.cipherName)}`, `open it with cryptsetup, or ${advice}`)
  }
  for (const { keyslot } of volumeKeyslots(header.metadata)) {
    if (keyslot.key_size !== 32 && keyslot.key_size !== 64) throw unsupported(`a ${keyslot.key_size * 8}-bit key`)
  }
  const sectorBytes = segment.sector_size!
  if (![512, 1024, 2048, 4096].includes(sectorBytes)) throw unsupported(`${sectorBytes}-byte sectors`)

  const offsetBytes = header.dataOffsetBytes
  const presentBytes = Math.floor((mediumSizeBytes - offsetBytes) / sectorBytes) * sectorBytes
  const sizeBytes = segment.size === 'dynamic' ? Math.max(presentBytes, 0) : Number(segment.size)
  if (sizeBytes > presentBytes) {
    throw new PagesealError(
      'CORRUPT',
      `The image is cut short: it has ${mediumSizeBytes} bytes and its data needs ${offsetBytes + sizeBytes}. ` +
        'Copy it again, or restore a backup',
    )
  }
  const ivTweak = Number(segment.iv_tweak)
  if (!Number.isSafeInteger(ivTweak + sizeBytes / 512)) throw unsupported(`the first tweak ${ivTweak}`)
  return { offsetBytes, sizeBytes, sectorBytes, ivTweak }
}

/** Whether the data must lie in another file. A detached header with a larger offset cannot be told from others. */
export function isDetached(header: Header): boolean {
  return header.dataOffsetBytes < header.metadataEndBytes
}

/** Whether "cryptsetup reencrypt" has begun and not finished. */
export function isBeingReencrypted(header: Header): boolean {
  return header.requirements.some((name) => name.includes('reencrypt'))
}

/** Refuses a header with a mandatory requirement that is not among `known`. */
export function checkRequirements(header: Header, known: readonly string[]): void {
  const name = header.requirements.find((name) => !known.includes(name))
  if (name === undefined) return
  const advice = isBeingReencrypted(header) ? 'let "cryptsetup reencrypt" finish' : 'try a newer Pageseal'
  throw new PagesealError('UNSUPPORTED', `The file requires ${quote(name)}, which is not supported; ${advice}`)
}

function unsupported(part: string, advice: string = 'open it with cryptsetup'): PagesealError {
  return new PagesealError('UNSUPPORTED', `The image uses ${part}, which is not supported; ${advice}`)
}
