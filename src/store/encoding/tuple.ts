// Keys of typed parts, as bytes that sort as the parts do. docs/format.md gives the encoding. It is one to one: each
// key has one form, and `readTuple` takes no other.
import { isUtf8 } from 'node:buffer'
import { types } from 'node:util'
import { checkBytes, checkText } from '../../base/arguments.js'
import { PagesealError } from '../../base/errors.js'
import { checkKeyLength, Output } from './output.js'

export type KeyPart = string | number | bigint | boolean | Date | Uint8Array
/** A part is a key by itself, and another one than the array of only that part. */
export type TupleKey = KeyPart | readonly KeyPart[]

// The first byte of each part. UTF-8 has none of these.
const BYTES = 0xf8
const STRING = 0xf9
const NUMBER = 0xfa
const BIGINT = 0xfb
const BOOLEAN = 0xfc
const DATE = 0xfd
/** An array without parts. It sorts first, and is not the text of one NUL. */
const EMPTY_ARRAY = 0xf7
/** Ends an array, a string or bytes. */
const END = 0
/** In a string or bytes, 0 and 1 are this and then 1 or 2. */
const ESCAPE = 1
/** A bigint starts with this plus the length of its magnitude, or minus it if it is negative. */
const BIGINT_ZERO = 0x800000

const NAN_BITS = 0x7ff8n << 48n

const output = new Output()

/** With `isPrefix`, the result is what the keys that start with these parts start with. */
export function encodeTuple(key: unknown, name: string, isPrefix: boolean): Uint8Array {
  const isArray = Array.isArray(key)
  if (isArray) checkKeyLength(key.length, name)
  // Getters run here, before the output is in use.
  const parts: unknown[] = isArray ? Array.from(key) : [key]
  try {
    for (const part of parts) {
      writePart(part, name)
      checkKeyLength(output.length, name)
    }
    if (isArray && !isPrefix) output.byte(parts.length === 0 ? EMPTY_ARRAY : END)
    checkKeyLength(output.length, name)
    return Uint8Array.prototype.slice.call(output.bytes, 0, output.length)
  } finally {
    output.erase()
  }
}

function writePart(part: unknown, name: string): void {
  if (typeof part === 'string') {
    checkKeyLength(part.length, name)
    writeEscaped(STRING, checkText(part, name))
  } else if (typeof part === 'number') {
    writeDouble(NUMBER, part)
  } else if (typeof part === 'bigint') {
    writeBigInt(part, name)
  } else if (typeof part === 'boolean') {
    output.byte(BOOLEAN)
    output.byte(Number(part))
  } else if (types.isDate(part)) {
    const time = Date.prototype.getTime.call(part)
    if (Number.isNaN(time)) throw new RangeError(`${name} has an invalid Date`)
    writeDouble(DATE, time)
  } else if (types.isUint8Array(part)) {
    checkKeyLength(checkBytes(part, name).length, name)
    writeEscaped(BYTES, part)
  } else {
    throw new TypeError(`${name} must be a string, number, bigint, boolean, Date or Uint8Array, or an array of those`)
  }
}

function writeEscaped(tag: number, data: string | Uint8Array): void {
  output.byte(tag)
  const start = output.length
  if (typeof data === 'string') output.text(data)
  else output.append(data)
  // Escapes are rare, so the bytes are moved apart afterwards, from the last one back.
  let from = output.length
  let escapes = 0
  for (let at = start; at < from; at++) if (output.bytes[at] <= ESCAPE) escapes++
  output.extend(escapes)
  const { bytes } = output
  for (let to = from + escapes; to > from;) {
    const byte = bytes[--from]
    bytes[--to] = byte <= ESCAPE ? byte + 1 : byte
    if (byte <= ESCAPE) bytes[--to] = ESCAPE
  }
  output.byte(END)
}

/** Big-endian doubles sort by value once the sign bit is flipped, and all others too if it was set. */
function writeDouble(tag: number, value: number): void {
  output.byte(tag)
  const at = output.extend(8)
  const { bytes, view } = output
  // There are many NaNs, and JavaScript does not say which one it writes.
  if (Number.isNaN(value)) view.setBigUint64(at, NAN_BITS)
  else view.setFloat64(at, value)
  if (bytes[at] < 0x80) bytes[at] ^= 0x80
  else invert(bytes, at, at + 8)
}

function invert(bytes: Uint8Array, start: number, end: number): void {
  for (let at = start; at < end; at++) bytes[at] ^= 0xff
}

function writeBigInt(value: bigint, name: string): void {
  const digits = value === 0n ? '' : (value < 0n ? -value : value).toString(16)
  const length = Math.ceil(digits.length / 2)
  checkKeyLength(length, name)
  output.byte(BIGINT)
  const at = output.extend(3)
  output.bytes.writeUIntBE(BIGINT_ZERO + (value < 0n ? -length : length), at, 3)
  output.encoded(digits.padStart(2 * length, '0'), length, 'hex')
  if (value < 0n) invert(output.bytes, at + 3, output.length)
}

export function decodeTuple(bytes: Buffer, start: number, end: number): TupleKey {
  const key = readTuple(bytes, start, end)
  if (key !== undefined) return key
  throw new PagesealError('UNSUPPORTED', "A stored key is not a tuple; use the keyEncoding that wrote it, or 'binary'")
}

/** Undefined if the bytes are not a tuple key. */
export function readTuple(bytes: Buffer, start: number, end: number): TupleKey | undefined {
  if (end === start + 1 && bytes[start] === EMPTY_ARRAY) return []
  const reader = new PartReader(bytes, start, end)
  const parts: KeyPart[] = []
  for (let part = reader.next(); part !== undefined; part = reader.next()) {
    parts.push(part)
    if (reader.at === end) return parts.length === 1 ? part : undefined
    if (reader.at === end - 1 && bytes[reader.at] === END) return parts
  }
  return undefined
}

const double = new DataView(new ArrayBuffer(8))

/** Each method gives undefined for bytes that no part is written as. */
class PartReader {
  at: number
  private readonly bytes: Buffer
  private readonly end: number

  constructor(bytes: Buffer, start: number, end: number) {
    this.bytes = bytes
    this.at = start
    this.end = end
  }

  next(): KeyPart | undefined {
    const tag = this.take(1) < 0 ? END : this.bytes[this.at - 1]
    if (tag === STRING) return this.string()
    if (tag === NUMBER) return this.double()
    if (tag === BYTES) return this.unescaped()
    if (tag === BIGINT) return this.bigInt()
    if (tag === BOOLEAN) return this.take(1) < 0 ? undefined : [false, true][this.bytes[this.at - 1]]
    const time = tag === DATE ? this.double() : undefined
    const date = new Date(time ?? NaN)
    return !Number.isNaN(time) && Object.is(date.getTime(), time) ? date : undefined
  }

  /** The offset of the next `count` bytes, or -1. */
  private take(count: number): number {
    this.at += count
    return this.at > this.end ? -1 : this.at - count
  }

  private string(): string | undefined {
    const { bytes, at, end } = this
    let stop = at
    while (stop < end && bytes[stop] > ESCAPE && bytes[stop] < 0x80) stop++
    if (stop < end && bytes[stop] === END) {
      this.at = stop + 1
      return bytes.toString('latin1', at, stop)
    }
    const data = this.unescaped()
    const text = data !== undefined && isUtf8(data) ? Buffer.from(data.buffer).toString() : undefined
    data?.fill(0)
    return text
  }

  private unescaped(): Uint8Array | undefined {
    const { bytes, at, end } = this
    let length = 0
    let stop = at
    for (; stop < end && bytes[stop] !== END; stop++, length++) {
      if (bytes[stop] !== ESCAPE) continue
      stop++
      if (bytes[stop] !== 1 && bytes[stop] !== 2) return undefined
    }
    if (stop >= end) return undefined
    const data = new Uint8Array(length)
    for (let from = at, to = 0; to < length; from++, to++)
      data[to] = bytes[from] === ESCAPE ? bytes[++from] - 1 : bytes[from]
    this.at = stop + 1
    return data
  }

  private double(): number | undefined {
    const at = this.take(8)
    if (at < 0) return undefined
    const { bytes } = this
    const isPositive = bytes[at] >= 0x80
    for (let index = 0; index < 8; index++) {
      double.setUint8(index, bytes[at + index] ^ (!isPositive ? 0xff : index === 0 ? 0x80 : 0))
    }
    const value = double.getFloat64(0)
    const isOtherNaN = Number.isNaN(value) && double.getBigUint64(0) !== NAN_BITS
    double.setFloat64(0, 0)
    return isOtherNaN ? undefined : value
  }

  private bigInt(): bigint | undefined {
    const head = this.take(3)
    if (head < 0) return undefined
    const { bytes } = this
    const length = bytes.readUIntBE(head, 3) - BIGINT_ZERO
    const at = this.take(Math.abs(length))
    if (length === 0) return 0n
    if (at < 0 || bytes[at] === (length < 0 ? 0xff : 0)) return undefined
    const digits = BigInt(`0x${bytes.toString('hex', at, this.at)}`)
    return length > 0 ? digits : digits + 1n - (1n << BigInt(-8 * length))
  }
}
