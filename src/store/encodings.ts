// Keys and values to bytes and back. Each value is stored with its format, so a store that was written with one
// encoding never reads as garbage with another.
import { markAsUntransferable } from 'node:worker_threads'
import { checkBytes, checkChoice } from '../base/arguments.js'
import { copyBytes, PAGE_BYTES } from '../scm/bytes.js'
import { pack, unpack } from './msgpack.js'
import { MAX_KEY_BYTES } from './node.js'

const VALUE_ENCODINGS = ['binary', 'utf8', 'json', 'msgpack'] as const
export type ValueEncoding = (typeof VALUE_ENCODINGS)[number]
export type KeyEncoding = 'utf8' | 'binary'

/** The place of an encoding in `VALUE_ENCODINGS`. */
export type Format = 0 | 1 | 2 | 3
const BINARY = 0
const UTF8 = 1
const JSON_TEXT = 2
const MSGPACK = 3

export const MAX_VALUE_BYTES = 256 * 1024 * 1024
/** The limit is on the value, not on the few bytes that frame it. */
export const MAX_STORED_BYTES = MAX_VALUE_BYTES + 32

/** The first `length` of `bytes`. */
export interface Encoded {
  readonly format: Format
  readonly bytes: Uint8Array
  readonly length: number
  /** The bytes are a copy of ours, to be wiped when they have been stored. */
  readonly temporary?: boolean
}

export interface ValueCodec<V> {
  encode(value: V): Encoded
  /** From a frame. */
  decode(format: Format, bytes: Buffer, start: number, end: number): V
  /** From a buffer that the codec keeps or wipes. */
  adopt(format: Format, bytes: Buffer): V
}

export interface KeyCodec<K> {
  /** Leaves the key in `keyBytes` and returns its length. Call it after any code of the caller's has run. */
  encode(key: K, name: string): number
  decode(bytes: Buffer, start: number, end: number): K
}

/** Room for the longest key in any script: UTF-8 takes up to three bytes for a unit of a string. */
export const keyBytes: Buffer = Buffer.alloc(3 * MAX_KEY_BYTES)
const shortText: Buffer = Buffer.alloc(PAGE_BYTES)

const SLAB_BYTES = 8192
const MAX_SLAB_PIECE_BYTES = 1024
let slabBuffer: ArrayBuffer = new ArrayBuffer(0)
let slab: Uint8Array = new Uint8Array(slabBuffer)
let slabUsed = 0

export function wipeScratch(): void {
  keyBytes.fill(0)
  shortText.fill(0)
  // What was cut from the slab is the caller's, so it is let go and not erased.
  slab = new Uint8Array((slabBuffer = new ArrayBuffer(0)))
}

/** Short results are cut from slabs, as Node's own Buffers are, but not from its pool, which any module can read. */
function copyOut(bytes: Uint8Array, start: number, end: number): Buffer {
  const length = end - start
  if (length > MAX_SLAB_PIECE_BYTES) {
    const copy = Buffer.allocUnsafeSlow(length)
    copyBytes(bytes, start, copy, 0, length)
    return copy
  }
  if (slabUsed + length >= slab.length) {
    slab = new Uint8Array((slabBuffer = new ArrayBuffer(SLAB_BYTES)))
    slabUsed = 0
    markAsUntransferable(slabBuffer)
  }
  const at = slabUsed
  slabUsed = (at + length + 7) & ~7
  copyBytes(bytes, start, slab, at, length)
  return Buffer.from(slabBuffer, at, length)
}

function checkText(text: unknown, name: string): string {
  if (typeof text !== 'string') throw new TypeError(`${name} must be a string`)
  // UTF-8 would turn a lone surrogate into U+FFFD, and two different keys into one.
  if (!text.isWellFormed()) throw new RangeError(`${name} is not valid Unicode; store such data as binary`)
  return text
}

function checkKeyLength(length: number, name: string): number {
  if (length > MAX_KEY_BYTES) throw new RangeError(`${name} is longer than ${MAX_KEY_BYTES} bytes`)
  return length
}

const UTF8_KEYS: KeyCodec<string> = {
  encode(key, name) {
    if (typeof key !== 'string') throw new TypeError(`${name} must be a string`)
    const length = checkKeyLength(key.length, name)
    for (let index = 0; index < length; index++) {
      const unit = key.charCodeAt(index)
      if (unit >= 0x80) return checkKeyLength(keyBytes.write(checkText(key, name)), name)
      keyBytes[index] = unit
    }
    return length
  },
  decode: (bytes, start, end) => bytes.toString(undefined, start, end),
}

const BINARY_KEYS: KeyCodec<Uint8Array> = {
  encode(key, name) {
    const length = checkKeyLength(checkBytes(key, name).length, name)
    copyBytes(key, 0, keyBytes, 0, length)
    return length
  },
  decode: copyOut,
}

export function keyCodec<K>(encoding: unknown): KeyCodec<K> {
  return (checkChoice(encoding, 'keyEncoding', ['utf8', 'binary']) === 'utf8' ? UTF8_KEYS : BINARY_KEYS) as KeyCodec<K>
}

function checkValueLength(length: number): number {
  if (length > MAX_VALUE_BYTES) throw new RangeError('value is longer than 256 MiB; store it in parts, or in a volume')
  return length
}

function encodeText(format: Format, text: string): Encoded {
  if (text.length * 3 <= shortText.length) return { format, bytes: shortText, length: shortText.write(text) }
  checkValueLength(text.length)
  const bytes = Buffer.allocUnsafeSlow(checkValueLength(Buffer.byteLength(text)))
  return { format, bytes, length: bytes.write(text), temporary: true }
}

function toJson(value: unknown): string | undefined {
  try {
    return JSON.stringify(value)
  } catch (error) {
    if (!(error instanceof TypeError && error.message.includes('circular structure'))) throw error
  }
  // V8's message names the value's fields.
  throw new TypeError('value has a cycle, and so no JSON form; store it as msgpack')
}

const ENCODERS: Record<ValueEncoding, (value: unknown) => Encoded> = {
  binary(value) {
    const bytes = checkBytes(value, 'value')
    return { format: BINARY, bytes, length: checkValueLength(bytes.length) }
  },
  utf8: (value) => encodeText(UTF8, checkText(value, 'value')),
  json(value) {
    const text = toJson(value)
    if (text === undefined) throw new TypeError('value has no JSON form; to remove a key, delete it')
    return encodeText(JSON_TEXT, text)
  },
  msgpack(value) {
    if (value === undefined) throw new TypeError('value must not be undefined; to remove a key, delete it')
    if (typeof value === 'string' || value instanceof Uint8Array) checkValueLength(value.length)
    const bytes = pack(value)
    if (bytes.length > MAX_STORED_BYTES) checkValueLength(bytes.fill(0).length)
    return { format: MSGPACK, bytes, length: bytes.length, temporary: true }
  },
}

function decodeAs(format: Format, bytes: Buffer, start: number, end: number): unknown {
  if (format === BINARY) return copyOut(bytes, start, end)
  if (format === MSGPACK) return unpack(bytes, start, end)
  const text = bytes.toString(undefined, start, end)
  return format === UTF8 ? text : JSON.parse(text)
}

function codecFor(encoding: ValueEncoding, readAs: (stored: Format) => Format): ValueCodec<unknown> {
  return {
    encode: ENCODERS[encoding],
    decode: (format, bytes, start, end) => decodeAs(readAs(format), bytes, start, end),
    adopt(format, bytes) {
      if (readAs(format) === BINARY) return bytes
      const value = decodeAs(readAs(format), bytes, 0, bytes.length)
      bytes.fill(0)
      return value
    },
  }
}

const VALUE_CODECS: Record<ValueEncoding, ValueCodec<unknown>> = {
  binary: codecFor('binary', () => BINARY),
  utf8: codecFor('utf8', (stored) => (stored === MSGPACK ? MSGPACK : UTF8)),
  json: codecFor('json', (stored) => stored),
  msgpack: codecFor('msgpack', (stored) => stored),
}

export function valueCodec<V>(encoding: unknown): ValueCodec<V> {
  return VALUE_CODECS[checkChoice(encoding, 'valueEncoding', VALUE_ENCODINGS)] as ValueCodec<V>
}

/** Values exactly as they are stored, for tools that carry them from one store to another. */
export const STORED_VALUES: ValueCodec<Encoded> = {
  encode: (value) => value,
  decode: (format, bytes, start, end) => ({ format, bytes: copyOut(bytes, start, end), length: end - start }),
  adopt: (format, bytes) => ({ format, bytes, length: bytes.length }),
}
