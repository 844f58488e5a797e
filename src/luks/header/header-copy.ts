// One of the two copies of a LUKS2 header: 4096 binary bytes, then JSON padded with zeros, under one checksum.
import { createHash } from 'node:crypto'
import { asBuffer, sameBytes } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import { type Environment, environmentOf, randomBytes } from '../../scm/environment.js'
import type { Medium } from '../../scm/media/medium.js'
import { hashBytes } from '../hashes.js'
import { BINARY_BYTES, type Metadata } from './metadata.js'
import { parseMetadata } from './parse-metadata.js'

/** What reading a header needs: a medium, or the bytes of a backup. */
export type Source = Pick<Medium, 'size' | 'load'>

/** What both copies say. */
export interface Contents {
  /** The size of one copy, and so the offset of the second. */
  readonly copyBytes: number
  readonly sequence: bigint
  readonly uuid: string
  readonly label: string
  readonly subsystem: string
  readonly metadata: Metadata
}

export interface Copy extends Contents {
  readonly json: string
}

/** The sizes that LUKS2 allows: 16 KiB to 4 MiB. */
export const COPY_SIZES: readonly number[] = Array.from({ length: 9 }, (_, power) => 16_384 << power)

/** The first 8 bytes of a primary copy: the magic and version 2. */
export const LUKS_MAGIC: Uint8Array = Uint8Array.of(0x4c, 0x55, 0x4b, 0x53, 0xba, 0xbe, 0, 2)

const PRIMARY_MAGIC = 'LUKS\xba\xbe'
const SECONDARY_MAGIC = 'SKUL\xba\xbe'

// The offsets of the binary fields. Each field ends where the next begins, and integers are big-endian.
const VERSION = 6
const SIZE = VERSION + 2
const SEQUENCE = SIZE + 8
const LABEL = SEQUENCE + 8
const CHECKSUM_HASH = LABEL + 48
const SALT = CHECKSUM_HASH + 32
const UUID = SALT + 64
const SUBSYSTEM = UUID + 40
const OFFSET = SUBSYSTEM + 48
const CHECKSUM = OFFSET + 8 + 184
const FIELDS_END = CHECKSUM + 64

/** Where LUKS1 keeps the stripe count of its first keyslot, which is always 4000. */
const LUKS1_STRIPES = 252

const NO_CHECKSUM = new Uint8Array(FIELDS_END - CHECKSUM)

/** Why there is no LUKS2 copy at an offset. */
export type Fault =
  | { readonly fault: 'absent' }
  /** `intact` means that the checksum holds, so a program wrote the copy as it is, and may depend on it. */
  | { readonly fault: 'damaged'; readonly reason: string; readonly intact?: true }
  /** `certain` tells a real header of that version from a version field that is damaged or torn. */
  | { readonly fault: 'version'; readonly version: number; readonly certain: boolean }

/** `twin` is the other copy, whose parsed JSON is shared if the text is the same. */
export function readCopy(source: Source, offset: number, twin?: Copy): Copy | Fault {
  if (offset + VERSION > source.size) return { fault: 'absent' }
  const fields = asBuffer(source.load(offset, Math.min(FIELDS_END, source.size - offset)))
  if (fields.toString('latin1', 0, VERSION) !== magicAt(offset)) return { fault: 'absent' }
  if (fields.length < FIELDS_END) return { fault: 'damaged', reason: 'is cut short' }

  const reason = findBadField(source, offset, fields)
  if (reason !== undefined) return versionFault(fields, false) ?? { fault: 'damaged', reason }
  const range = { offset, length: Number(fields.readBigUInt64BE(SIZE)) }
  const environment = environmentOf(source as Medium)
  return environment.compute({ name: 'header copy', inputs: [], range }, () =>
    decodeCopy(fields, asBuffer(source.load(offset, range.length)), twin, environment),
  )
}

/** Says what is wrong with the fields that have to be right before the checksum can be tested. */
function findBadField(source: Source, offset: number, fields: Buffer): string | undefined {
  const copyBytes = Number(fields.readBigUInt64BE(SIZE))
  if (!COPY_SIZES.includes(copyBytes) || (offset !== 0 && offset !== copyBytes)) return 'has a bad size'
  if (fields.readBigUInt64BE(OFFSET) !== BigInt(offset)) return 'is in the wrong place'
  if (offset + copyBytes > source.size) return 'is cut short'
  if (hashBytes(readText(fields, CHECKSUM_HASH, SALT)) === undefined) return 'has an unknown kind of checksum'
  return undefined
}

function versionFault(fields: Buffer, checksumHolds: boolean): Fault | undefined {
  const version = fields.readUInt16BE(VERSION)
  if (version === 2) return undefined
  const isLuks1 = version === 1 && fields.readUInt32BE(LUKS1_STRIPES) === 4000
  return { fault: 'version', version, certain: isLuks1 || checksumHolds }
}

function decodeCopy(fields: Buffer, bytes: Buffer, twin: Copy | undefined, environment: Environment): Copy | Fault {
  const sum = checksum(bytes, readText(fields, CHECKSUM_HASH, SALT))
  const checksumHolds = sameBytes(sum, bytes.subarray(CHECKSUM, CHECKSUM + sum.length))
  const otherVersion = versionFault(fields, checksumHolds)
  if (otherVersion !== undefined) return otherVersion
  if (!checksumHolds) return { fault: 'damaged', reason: 'fails its checksum' }

  const json = readText(bytes, BINARY_BYTES, bytes.length)
  const metadata = twin?.json === json ? twin.metadata : parse(json, bytes.length, environment)
  if (typeof metadata === 'string') return { fault: 'damaged', reason: metadata, intact: true }
  return {
    copyBytes: bytes.length,
    sequence: bytes.readBigUInt64BE(SEQUENCE),
    uuid: readText(bytes, UUID, SUBSYSTEM),
    label: readText(bytes, LABEL, CHECKSUM_HASH),
    subsystem: readText(bytes, SUBSYSTEM, OFFSET),
    metadata,
    json,
  }
}

export function encodeCopy(contents: Contents, offset: number, environment: Environment): Uint8Array {
  const bytes = Buffer.alloc(contents.copyBytes)
  bytes.write(magicAt(offset), 'latin1')
  bytes.writeUInt16BE(2, VERSION)
  bytes.writeBigUInt64BE(BigInt(contents.copyBytes), SIZE)
  bytes.writeBigUInt64BE(contents.sequence, SEQUENCE)
  bytes.write(contents.label, LABEL, CHECKSUM_HASH - LABEL - 1)
  bytes.write('sha256', CHECKSUM_HASH)
  bytes.set(randomBytes(environment, UUID - SALT), SALT)
  bytes.write(contents.uuid, UUID, SUBSYSTEM - UUID - 1)
  bytes.write(contents.subsystem, SUBSYSTEM, OFFSET - SUBSYSTEM - 1)
  bytes.writeBigUInt64BE(BigInt(offset), OFFSET)
  bytes.write(encodeMetadata(contents, environment), BINARY_BYTES)
  bytes.set(checksum(bytes, 'sha256'), CHECKSUM)
  return bytes
}

/** Refuses metadata that does not fit or would not parse again: with that in both copies, the file would be lost. */
export function encodeMetadata({ metadata, copyBytes }: Contents, environment: Environment): string {
  const json = JSON.stringify(metadata)
  if (Buffer.byteLength(json) >= copyBytes - BINARY_BYTES) {
    throw new PagesealError('NO_SPACE', 'The key header is full; remove a keyslot or a token')
  }
  const parsed = parse(json, copyBytes, environment)
  if (typeof parsed === 'string') throw new RangeError(`The new key header ${parsed}`)
  return json
}

function parse(json: string, copyBytes: number, environment: Environment): Metadata | string {
  return environment.compute({ name: 'metadata', inputs: [copyBytes, json] }, () => parseMetadata(json, copyBytes))
}

function magicAt(offset: number): string {
  return offset === 0 ? PRIMARY_MAGIC : SECONDARY_MAGIC
}

function checksum(bytes: Buffer, hash: string): Uint8Array {
  const state = createHash(hash).update(bytes.subarray(0, CHECKSUM)).update(NO_CHECKSUM)
  return state.update(bytes.subarray(FIELDS_END)).digest()
}

function readText(bytes: Buffer, start: number, end: number): string {
  const zero = bytes.indexOf(0, start)
  return bytes.toString('utf8', start, zero < 0 ? end : Math.min(zero, end))
}
