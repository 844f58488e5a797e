// Keys as JSON. A file does not say which keys are tuples, and the bytes of a binary key may happen to be one. So a key
// is written as a tuple only if the user asks for that. Either form gives the same bytes back.
import { isUtf8 } from 'node:buffer'
import { asBuffer } from '../../base/bytes.js'
import { encodeTuple, type KeyPart, readTuple } from '../../store/encoding/tuple.js'
import { LonePart, tagged, toJson } from './tagged.js'

export interface TupleFlag {
  tuple?: boolean
}

const partToJson = (part: KeyPart): string => toJson(part instanceof Uint8Array ? asBuffer(part) : part)

/** An array of parts, or one part. Undefined if the key is not a tuple. */
export function tupleToJson(key: Buffer): string | undefined {
  const tuple = readTuple(key, 0, key.length)
  if (tuple === undefined) return undefined
  return Array.isArray(tuple) ? `[${tuple.map(partToJson).join(',')}]` : partToJson(tuple as KeyPart)
}

export function keyToJson(key: Buffer, { tuple }: TupleFlag): string {
  if (isUtf8(key)) return JSON.stringify(key.toString())
  const json = tuple ? tupleToJson(key) : undefined
  if (json === undefined) return toJson(key)
  // Without a tag, a part by itself would pass for a text or binary key.
  return json.startsWith('[') ? json : tagged('tuple', json)
}

/** A key as export writes it, for a result in JSON. */
export function keyAsData(key: Buffer): unknown {
  return JSON.parse(keyToJson(key, {}))
}

/** The bytes of a tuple that was read from JSON. Throws a TypeError or a RangeError if it is not one. */
export function tupleFromJson(value: unknown, isPrefix: boolean = false): Buffer {
  return asBuffer(encodeTuple(value instanceof LonePart ? value.part : value, 'key', isPrefix))
}
