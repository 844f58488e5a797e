// Writes a value as MessagePack if that gives it back unchanged, and otherwise in the structured form. msgpackr writes
// the same bytes, but its extensions and buffers are global, so an app that uses it too would change what is stored.
import { hidesState, isDense } from './built-ins.js'
import * as Code from './msgpack-format.js'
import { type Output, TooLongError } from './output.js'
import { writeStructured } from './structured-writer.js'

const BYTE_ORDER_MARK = 0xfeff
const MAX_FIXSTR_BYTES = 31
const MAX_FIX_COUNT = 15

/** `output` must be empty. */
export function pack(value: unknown, output: Output): void {
  try {
    if (write(output, value, 0)) return
  } catch (error) {
    // A cycle repeats its contents until the depth gives it away, and may fit once it is written as a cycle.
    if (!(error instanceof TooLongError)) throw error
  }
  output.truncate(0)
  output.byte(Code.STRUCTURED)
  writeStructured(value, output)
}

/** Returns false as soon as it meets something that MessagePack would change. */
function write(output: Output, value: unknown, depth: number): boolean {
  if (typeof value === 'string') return writeString(output, value)
  if (typeof value === 'number') return writeNumber(output, value)
  if (typeof value === 'bigint') return writeBigInt(output, value)
  if (typeof value === 'boolean') output.byte(value ? Code.TRUE : Code.FALSE)
  else if (value === null) output.byte(Code.NIL)
  else if (value === undefined) writeCoded(output, Code.FIXEXT1, 2, Code.UNDEFINED_TYPE << 8)
  else return typeof value === 'object' && depth <= Code.MAX_DEPTH && writeObject(output, value, depth)
  return true
}

function writeObject(output: Output, object: object, depth: number): boolean {
  const prototype: unknown = Object.getPrototypeOf(object)
  if (prototype === Object.prototype) return writeFields(output, object as Record<string, unknown>, depth)
  if (prototype === Array.prototype) return Array.isArray(object) && writeArray(output, object, depth)
  if (prototype === Date.prototype) return writeDate(output, Date.prototype.getTime.call(object))
  if (prototype !== Buffer.prototype || !ArrayBuffer.isView(object)) return false
  writeLength(output, Code.BIN8, object.byteLength)
  output.append(object as Buffer)
  return true
}

/** Writes a code, and then `value` in `size` bytes, highest first. */
function writeCoded(output: Output, code: number, size: number, value: number): void {
  const at = output.extend(1 + size)
  const { bytes } = output
  bytes[at] = code
  for (let index = 0; index < size; index++) bytes[at + size - index] = value >> (8 * index)
}

/** For a type whose codes for one, two and four bytes follow each other from `first`. */
function writeLength(output: Output, first: number, length: number): void {
  if (length < 0x100) writeCoded(output, first, 1, length)
  else if (length < 0x10000) writeCoded(output, first + 1, 2, length)
  else writeCoded(output, first + 2, 4, length)
}

function writeCount(output: Output, fixCode: number, code16: number, count: number): void {
  if (count <= MAX_FIX_COUNT) output.byte(fixCode | count)
  else if (count < 0x10000) writeCoded(output, code16, 2, count)
  else writeCoded(output, code16 + 1, 4, count)
}

function writeString(output: Output, text: string): boolean {
  if (text.length <= MAX_FIXSTR_BYTES) {
    const start = output.length
    output.byte(Code.FIXSTR | text.length)
    if (output.ascii(text)) return true
    output.truncate(start)
  }
  // UTF-8 has no lone surrogates, and some readers drop a leading byte-order mark.
  if (!text.isWellFormed() || text.charCodeAt(0) === BYTE_ORDER_MARK) return false
  const length = Buffer.byteLength(text)
  if (length <= MAX_FIXSTR_BYTES) output.byte(Code.FIXSTR | length)
  else writeLength(output, Code.STR8, length)
  output.encoded(text, length, 'utf8')
  return true
}

function writeNumber(output: Output, number: number): boolean {
  if (Object.is(number, -0)) return false
  if (number >>> 0 === number) {
    if (number < Code.FIXMAP) output.byte(number)
    else writeLength(output, Code.UINT8, number)
  } else if (number >> 0 === number) {
    if (number >= -0x20) output.byte(number & 0xff)
    else if (number >= -0x80) writeCoded(output, Code.INT8, 1, number)
    else if (number >= -0x8000) writeCoded(output, Code.INT16, 2, number)
    else writeCoded(output, Code.INT32, 4, number)
  } else {
    output.byte(Code.FLOAT64)
    const at = output.extend(8)
    output.view.setFloat64(at, number)
  }
  return true
}

function writeBigInt(output: Output, value: bigint): boolean {
  if (BigInt.asIntN(64, value) !== value) return false
  output.byte(Code.INT64)
  const at = output.extend(8)
  output.view.setBigInt64(at, value)
  return true
}

/** The shortest of MessagePack's three timestamps. */
function writeDate(output: Output, timeMs: number): boolean {
  if (Number.isNaN(timeMs)) return false
  const seconds = Math.floor(timeMs / 1000)
  const nanoseconds = (timeMs - seconds * 1000) * 1e6
  if (nanoseconds === 0 && seconds >>> 0 === seconds) {
    output.byte(Code.FIXEXT4)
    writeCoded(output, Code.TIMESTAMP_TYPE, 4, seconds)
  } else if (seconds >= 0 && seconds < 2 ** 34) {
    output.byte(Code.FIXEXT8)
    writeCoded(output, Code.TIMESTAMP_TYPE, 4, nanoseconds * 4 + Math.floor(seconds / 2 ** 32))
    const at = output.extend(4)
    output.view.setUint32(at, seconds)
  } else {
    writeCoded(output, Code.EXT8, 1, 12)
    writeCoded(output, Code.TIMESTAMP_TYPE, 4, nanoseconds)
    const at = output.extend(8)
    output.view.setBigInt64(at, BigInt(seconds))
  }
  return true
}

function writeArray(output: Output, array: readonly unknown[], depth: number): boolean {
  if (!isDense(array)) return false
  const { length } = array
  writeCount(output, Code.FIXARRAY, Code.ARRAY16, length)
  for (let index = 0; index < length; index++) if (!write(output, array[index], depth + 1)) return false
  return true
}

function writeFields(output: Output, object: Record<string, unknown>, depth: number): boolean {
  const names = Object.keys(object)
  // A namespace such as Math looks like an empty object.
  if (names.length === 0 && hidesState(object)) return false
  writeCount(output, Code.FIXMAP, Code.MAP16, names.length)
  for (const name of names) {
    // Some readers rename these two.
    if (name === '__proto__' || name === 'constructor') return false
    if (!writeString(output, name) || !write(output, object[name], depth + 1)) return false
  }
  return true
}
