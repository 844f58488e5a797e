// Checks the structure of a header's JSON, so that no later code meets a wrong type or an offset out of bounds.
// Whether an algorithm is supported, and what it may cost, is decided where it is used.
import { AREA_ALIGNMENT_BYTES, BINARY_BYTES, MAX_KEYSLOTS_BYTES, type Metadata, TABLE_ENTRIES } from './metadata.js'

type Fields = Record<string, unknown>

/** cryptsetup's parser stops here too. Deeper values would overflow the stack when they are written back. */
const MAX_DEPTH = 32

/** Its message names a field and never repeats text from the header. */
class Malformed extends Error {}

/** Returns the metadata, or what is wrong with it. */
export function parseMetadata(text: string, copyBytes: number): Metadata | string {
  try {
    const value: unknown = JSON.parse(text)
    checkDepth(value, 1)
    checkMetadata(object(value, 'top level'), copyBytes)
    return value as Metadata
  } catch (error) {
    if (error instanceof Malformed) return `has a bad ${error.message}`
    if (error instanceof SyntaxError) return 'is not valid JSON'
    throw error
  }
}

function checkMetadata(root: Fields, copyBytes: number): void {
  const config = object(root.config, 'config')
  demand(decimal(config.json_size, 'JSON size') === copyBytes - BINARY_BYTES, 'JSON size')
  const keyslotsBytes = decimal(config.keyslots_size, 'keyslots size')
  demand(keyslotsBytes <= MAX_KEYSLOTS_BYTES && keyslotsBytes % AREA_ALIGNMENT_BYTES === 0, 'keyslots size')
  const end = 2 * copyBytes + keyslotsBytes
  const extent = (fields: Fields, name: string): [number, number] => {
    const offset = decimal(fields.offset, name)
    const size = decimal(fields.size, name)
    demand(size > 0 && offset >= 2 * copyBytes && offset + size <= end, name)
    return [offset, offset + size]
  }

  if (config.requirements !== undefined) {
    const { mandatory = [] } = object(config.requirements, 'list of requirements')
    for (const name of array(mandatory, 'list of requirements')) text(name, 'requirement')
  }
  if (config.pageseal_wipe !== undefined) {
    for (const entry of array(config.pageseal_wipe, 'wipe list')) extent(object(entry, 'wipe list'), 'wipe list')
  }

  const areas = table(root.keyslots, 'keyslot').map((keyslot) => {
    const area = object(keyslot.area, 'keyslot area')
    text(area.type, 'keyslot area')
    if (keyslot.type === 'luks2') checkKeyslot(keyslot, area)
    return extent(area, 'keyslot area')
  })
  areas.sort((left, right) => left[0] - right[0])
  for (let index = 1; index < areas.length; index++) demand(areas[index - 1][1] <= areas[index][0], 'keyslot area')

  for (const segment of table(root.segments, 'segment')) checkSegment(segment, end)
  demand('0' in (root.segments as Fields), 'list of segments')
  for (const token of table(root.tokens, 'token')) references(token.keyslots, root.keyslots, 'token')
  for (const digest of table(root.digests, 'digest')) {
    references(digest.keyslots, root.keyslots, 'digest')
    references(digest.segments, root.segments, 'digest')
    if (digest.type !== 'pbkdf2') continue
    checkKdf(digest)
    // A short digest would accept wrong keys. Headers converted from LUKS1 have 20 bytes.
    base64(digest.digest, 20, 64, 'digest')
  }
}

function checkKeyslot(keyslot: Fields, area: Fields): void {
  const keyBytes = integer(keyslot.key_size, 1, 512, 'key size')
  if (keyslot.priority !== undefined) integer(keyslot.priority, 0, 2, 'keyslot priority')
  text(area.encryption, 'keyslot cipher')
  integer(area.key_size, 1, 512, 'keyslot key size')
  checkKdf(object(keyslot.kdf, 'key derivation'))
  const af = object(keyslot.af, 'anti-forensic splitter')
  if (text(af.type, 'anti-forensic splitter') !== 'luks1') return
  text(af.hash, 'anti-forensic hash')
  const stripes = integer(af.stripes, 1, 2 ** 32 - 1, 'number of stripes')
  demand(Math.ceil((keyBytes * stripes) / 512) * 512 <= decimal(area.size, 'keyslot area'), 'number of stripes')
}

function checkKdf(kdf: Fields): void {
  const type = text(kdf.type, 'key derivation')
  if (type === 'pbkdf2') {
    text(kdf.hash, 'PBKDF2 hash')
    integer(kdf.iterations, 1, 2 ** 32 - 1, 'PBKDF2 iteration count')
    base64(kdf.salt, 1, 256, 'salt')
  } else if (type === 'argon2id' || type === 'argon2i') {
    const lanes = integer(kdf.cpus, 1, 2 ** 24 - 1, 'Argon2 lane count')
    integer(kdf.memory, 8 * lanes, 2 ** 32 - 1, 'Argon2 memory size')
    integer(kdf.time, 1, 2 ** 32 - 1, 'Argon2 iteration count')
    base64(kdf.salt, 8, 256, 'salt')
  }
}

function checkSegment(segment: Fields, metadataEndBytes: number): void {
  const offset = decimal(segment.offset, 'segment offset')
  // Zero marks a detached header.
  demand(offset % 512 === 0 && (offset === 0 || offset >= metadataEndBytes), 'segment offset')
  const size = segment.size === 'dynamic' ? 0 : decimal(segment.size, 'segment size')
  if (segment.type !== 'crypt') return
  text(segment.encryption, 'segment cipher')
  decimal(segment.iv_tweak, 'segment tweak')
  const sectorBytes = integer(segment.sector_size, 512, 2 ** 32 - 1, 'sector size')
  demand(sectorBytes % 512 === 0, 'sector size')
  demand(size % sectorBytes === 0, 'segment size')
}

function checkDepth(value: unknown, depth: number): void {
  if (typeof value !== 'object' || value === null) return
  demand(depth <= MAX_DEPTH, 'depth of nesting')
  for (const child of Object.values(value)) checkDepth(child, depth + 1)
}

function table(value: unknown, name: string): Fields[] {
  return Object.entries(object(value, `list of ${name}s`)).map(([id, entry]) => {
    demand(/^(0|[1-9]\d?)$/.test(id) && Number(id) < TABLE_ENTRIES, `${name} number`)
    const fields = object(entry, name)
    text(fields.type, `${name} type`)
    return fields
  })
}

function references(value: unknown, target: unknown, name: string): void {
  const ids = array(value, name)
  demand(ids.length <= TABLE_ENTRIES, name)
  for (const id of ids) demand(Object.hasOwn(target as Fields, text(id, name)), name)
}

function demand(condition: boolean, name: string): void {
  if (!condition) throw new Malformed(name)
}

function object(value: unknown, name: string): Fields {
  demand(typeof value === 'object' && value !== null && !Array.isArray(value), name)
  return value as Fields
}

function array(value: unknown, name: string): unknown[] {
  demand(Array.isArray(value), name)
  return value as unknown[]
}

/** Names end up in messages, so their length is bounded. */
function text(value: unknown, name: string): string {
  demand(typeof value === 'string' && value.length <= 512, name)
  return value as string
}

function integer(value: unknown, min: number, max: number, name: string): number {
  demand(Number.isInteger(value) && (value as number) >= min && (value as number) <= max, name)
  return value as number
}

function decimal(value: unknown, name: string): number {
  demand(/^\d+$/.test(text(value, name)), name)
  return integer(Number(value), 0, Number.MAX_SAFE_INTEGER, name)
}

function base64(value: unknown, minBytes: number, maxBytes: number, name: string): void {
  demand(/^[A-Za-z0-9+/]+={0,2}$/.test(text(value, name)) && (value as string).length % 4 === 0, name)
  integer(Buffer.byteLength(value as string, 'base64'), minBytes, maxBytes, name)
}
