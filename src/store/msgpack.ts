// MessagePack that changes nothing silently. msgpackr renames a `__proto__` key, turns a Map into an object and a Set
// into an array, and has no form for much else. Such a value is stored instead as the byte that MessagePack never
// uses, followed by V8's serialization: what `structuredClone` would give is what comes back.
import { deserialize, serialize } from 'node:v8'
import { Packr } from 'msgpackr'

const STRUCTURED = 0xc1
/** Deeper than this may be a cycle. */
const MAX_PLAIN_DEPTH = 64

const packr = new Packr({ useRecords: false, mapsAsObjects: true, variableMapSize: true, copyBuffers: true })

function isPlain(value: unknown, depth: number): boolean {
  if (typeof value === 'string') return value.isWellFormed()
  if (typeof value === 'number') return !Object.is(value, -0)
  if (typeof value === 'bigint') return BigInt.asIntN(64, value) === value
  if (typeof value !== 'object') return typeof value === 'boolean' || value === undefined
  if (value === null) return true
  if (depth > MAX_PLAIN_DEPTH) return false
  const prototype: unknown = Object.getPrototypeOf(value)
  if (prototype === Array.prototype) return (value as unknown[]).every((item) => isPlain(item, depth + 1))
  if (prototype === Buffer.prototype) return true
  if (prototype === Date.prototype) return !Number.isNaN((value as Date).getTime())
  if (prototype !== Object.prototype) return refuseOpaque(value)
  for (const key in value) {
    if (key === '__proto__' || key === 'constructor' || !key.isWellFormed()) return false
    if (!isPlain((value as Record<string, unknown>)[key], depth + 1)) return false
  }
  return true
}

/** An instance such as a URL keeps its state in private fields, and would come back as an empty object. */
function refuseOpaque(value: object): false {
  const hasJson = typeof (value as { toJSON?: unknown }).toJSON === 'function'
  if (!hasJson || value instanceof Date || Object.keys(value).length > 0) return false
  throw new TypeError('The value holds an object with no fields of its own; store what its toJSON returns')
}

/** The result is ours to wipe. */
export function pack(value: unknown): Uint8Array {
  if (isPlain(value, 0)) return packr.pack(value)
  let body: Buffer
  try {
    body = serialize(value)
  } catch (error) {
    if (error instanceof RangeError) throw error
    // V8's message, and so the cause, quotes the value.
    // eslint-disable-next-line preserve-caught-error
    throw new TypeError('The value holds something that cannot be stored, such as a function or a symbol')
  }
  const bytes = new Uint8Array(1 + body.length)
  bytes[0] = STRUCTURED
  bytes.set(body, 1)
  body.fill(0)
  return bytes
}

/** The result shares no memory with `bytes`. */
export function unpack(bytes: Buffer, start: number, end: number): unknown {
  if (bytes[start] !== STRUCTURED) return packr.unpack(bytes, { start, end })
  // Typed arrays come back as views of the input.
  return deserialize(new Uint8Array(bytes.subarray(start + 1, end)))
}
