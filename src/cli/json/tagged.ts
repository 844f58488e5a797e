// JSON for every value that a store can hold. What JSON lacks is written as {"$pageseal": type, "value": ...}.
import { hasCode } from '../../base/errors.js'
import { isDense } from '../../store/encoding/built-ins.js'
import { MAX_STORED_BYTES, Output } from '../../store/encoding/output.js'
import { readStructured } from '../../store/encoding/structured-reader.js'
import { writeStructured } from '../../store/encoding/structured-writer.js'
import { timeFromJson } from './time.js'

export const TAG = '$pageseal'
export const MAX_DEPTH = 1000
/** Room for the largest value in base64, and below the longest string that V8 makes. */
export const MAX_ENTRY_CHARACTERS: number = 384 * 1024 * 1024

/** One level of a Map takes three levels of JSON, so this keeps what export writes within `MAX_DEPTH`. */
const MAX_SPELT_DEPTH = 256
const MAX_SPELT_CHARACTERS = MAX_ENTRY_CHARACTERS - 1024 * 1024

export const tagged = (type: string, json: string): string => `{"${TAG}":"${type}","value":${json}}`
const inBase64 = (type: string, bytes: Buffer): string => tagged(type, `"${bytes.toString('base64')}"`)

/** A whole `msgpack` value as it is stored, for one that cannot be rebuilt here. */
export class StoredBytes {
  readonly bytes: Buffer

  constructor(bytes: Buffer) {
    this.bytes = bytes
  }
}

/** A tuple key that is one part, and not an array. */
export class LonePart {
  readonly part: unknown

  constructor(part: unknown) {
    this.part = part
  }
}

/** Throws a RangeError for a value that is too long or too deep even for the `v8` type. */
export function toJson(value: unknown): string {
  if (value instanceof StoredBytes) return inBase64('stored', value.bytes)
  try {
    const json = spell(value, new Set(), 0)
    if (json.length <= MAX_SPELT_CHARACTERS) return json
  } catch (error) {
    if (!(error instanceof RangeError)) throw error
  }
  const output = new Output()
  writeStructured(value, output)
  return inBase64('v8', output.bytes.subarray(0, output.length))
}

/** Throws a RangeError for a value that needs the `v8` type. V8 throws the same if the JSON is too long. */
function spell(value: unknown, seen: Set<object>, depth: number): string {
  if (typeof value === 'number') return spellNumber(value)
  if (typeof value === 'bigint')
    return Number.isSafeInteger(Number(value)) ? tagged('bigint', `"${value}"`) : `${value}`
  if (value === undefined) return tagged('undefined', 'null')
  if (typeof value !== 'object' || value === null) return JSON.stringify(value)
  if (seen.has(value) || depth > MAX_SPELT_DEPTH) throw new RangeError('The value is not a shallow tree')
  seen.add(value)
  const inner = (item: unknown): string => spell(item, seen, depth + 1)
  const list = (items: Iterable<unknown>): string => `[${Array.from(items, inner).join(',')}]`
  if (Buffer.isBuffer(value)) return inBase64('bytes', value)
  if (value instanceof Date) return tagged('date', `"${value.toISOString()}"`)
  if (value instanceof Map) return tagged('map', list(value))
  if (value instanceof Set) return tagged('set', list(value))
  if (Array.isArray(value) && isDense(value)) return list(value)
  if (Object.getPrototypeOf(value) !== Object.prototype) throw new RangeError('The value has no JSON form')
  const entries = Object.entries(value)
  if (Object.hasOwn(value, TAG)) return tagged('object', list(entries))
  return `{${entries.map(([name, item]) => `${JSON.stringify(name)}:${inner(item)}`).join(',')}}`
}

function spellNumber(number: number): string {
  if (!Number.isFinite(number)) return tagged('number', `"${number}"`)
  if (Object.is(number, -0)) return '-0'
  // Bare digits past 2^53 mean a BigInt.
  return Math.abs(number) > Number.MAX_SAFE_INTEGER ? number.toExponential() : String(number)
}

/** Where something stands in the input: as a key, as a whole value, or inside one of those. */
export type Position = 'key' | 'value' | 'inside'

/** What an object with the tag stands for. */
export function revive(object: Record<string, unknown>, position: Position, fail: (problem: string) => never): unknown {
  const { [TAG]: type, value } = object
  const refuse = (): never => fail(`an object with "${TAG}" is not one that export writes`)
  if (Object.keys(object).length !== 2 || (type === 'stored' && position !== 'value')) refuse()
  if (type === 'tuple' && position === 'key' && value !== undefined) return new LonePart(value)
  if (type === 'undefined' && value === null) return undefined
  try {
    return (Array.isArray(value) ? fromList(type, value) : fromText(type, value)) ?? refuse()
  } catch (error) {
    if (!hasCode(error, 'UNSUPPORTED')) throw error
    return fail('a "v8" value is damaged, or needs a newer runtime than this one')
  }
}

function fromList(type: unknown, items: unknown[]): unknown {
  if (type === 'set') return new Set(items)
  if (!items.every((item): item is [unknown, unknown] => Array.isArray(item) && item.length === 2)) return undefined
  if (type === 'map') return new Map(items)
  return type === 'object' && items.every(([name]) => typeof name === 'string') ? Object.fromEntries(items) : undefined
}

/** A time that is finer than a millisecond is refused, and not rounded. */
function dateFromText(text: string): Date | undefined {
  const time = /\.\d{3}0*[1-9]/.test(text) ? undefined : timeFromJson(text)
  return time === undefined ? undefined : new Date(time)
}

/** Node's own decoders skip or guess at what they do not understand, so each result is checked against its text. */
function fromText(type: unknown, text: unknown): unknown {
  if (typeof text !== 'string') return undefined
  if (type === 'bigint') return /^-?\d+$/.test(text) ? BigInt(text) : undefined
  if (type === 'number') return /^(NaN|-?Infinity)$/.test(text) ? Number(text) : undefined
  if (type === 'date') return dateFromText(text)
  const bytes = Buffer.from(text, 'base64')
  if (bytes.toString('base64') !== text) return undefined
  if (type === 'v8') return readStructured(bytes, 0, bytes.length)
  if (type === 'stored' && bytes.length > 0 && bytes.length <= MAX_STORED_BYTES) return new StoredBytes(bytes)
  return type === 'bytes' ? bytes : undefined
}
