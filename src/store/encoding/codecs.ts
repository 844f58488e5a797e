// Keys and values to bytes and back. Each value is stored with its format, so a store that was written with one
// encoding never reads as garbage with another. A codec has no state: bytes are laid out in an output of the caller's.
import { checkBytes, checkChoice } from '../../base/arguments.js'
import { MAX_KEY_BYTES } from '../btree/node.js'
import { copyOut } from './input.js'
import { toJsonText } from './json.js'
import { unpack } from './msgpack-reader.js'
import { pack } from './msgpack-writer.js'
import { MAX_VALUE_BYTES, type Output, TooLongError } from './output.js'

const VALUE_ENCODINGS = ['binary', 'utf8', 'json', 'msgpack'] as const
export type ValueEncoding = (typeof VALUE_ENCODINGS)[number]
export type KeyEncoding = 'utf8' | 'binary'

/** The place of an encoding in `VALUE_ENCODINGS`. */
export type Format = 0 | 1 | 2 | 3
const BINARY = 0
const UTF8 = 1
const JSON_TEXT = 2
export const MSGPACK = 3

/** The first `length` of `bytes`. */
export interface Encoded {
  readonly format: Format
  readonly bytes: Uint8Array
  readonly length: number
}

/** Bytes, or well-formed text that stands for its UTF-8. */
export type Data = string | Uint8Array

/** A value that its codec has accepted, for `layOutValue`. */
export type Accepted =
  | Encoded
  | { readonly format: Format; readonly text: string }
  | { readonly format: typeof MSGPACK; readonly toPack: unknown }

export interface ValueCodec<V> {
  encode(value: V): Accepted
  /** From a frame. */
  decode(format: Format, bytes: Buffer, start: number, end: number): V
  /** From a buffer that the codec keeps or wipes. */
  adopt(format: Format, bytes: Buffer): V
}

export interface KeyCodec<K> {
  /** Checks a key, which an error calls `name`. */
  encode(key: K, name: string): Data
  decode(bytes: Buffer, start: number, end: number): K
}

/** `output` must be empty. */
export function layOutKey(key: Data, output: Output): void {
  if (typeof key === 'string') output.text(key)
  else output.append(key)
}

/** The result is good until `output` is erased. `output` must be empty. */
export function layOutValue(value: Accepted, output: Output): Encoded {
  if ('bytes' in value) return value
  if ('text' in value) output.text(value.text)
  else pack(value.toPack, output)
  return { format: value.format, bytes: output.bytes, length: output.length }
}

function checkText(text: unknown, name: string): string {
  if (typeof text !== 'string') throw new TypeError(`${name} must be a string`)
  // UTF-8 would turn a lone surrogate into U+FFFD, and two different keys into one.
  if (!text.isWellFormed()) throw new RangeError(`${name} is not valid Unicode; store such data as binary`)
  return text
}

function checkKeyLength(length: number, name: string): void {
  if (length > MAX_KEY_BYTES) throw new RangeError(`${name} is longer than ${MAX_KEY_BYTES} bytes`)
}

const UTF8_KEYS: KeyCodec<string> = {
  encode(key, name) {
    // UTF-8 takes up to three bytes for a unit of a string.
    if (3 * checkText(key, name).length > MAX_KEY_BYTES) checkKeyLength(Buffer.byteLength(key), name)
    return key
  },
  decode: (bytes, start, end) => bytes.toString(undefined, start, end),
}

const BINARY_KEYS: KeyCodec<Uint8Array> = {
  encode(key, name) {
    checkKeyLength(checkBytes(key, name).length, name)
    return key
  },
  decode: copyOut,
}

export function keyCodec<K>(encoding: unknown): KeyCodec<K> {
  return (checkChoice(encoding, 'keyEncoding', ['utf8', 'binary']) === 'utf8' ? UTF8_KEYS : BINARY_KEYS) as KeyCodec<K>
}

function checkValueLength(length: number): number {
  if (length > MAX_VALUE_BYTES) throw new TooLongError()
  return length
}

function acceptText(format: Format, text: string): Accepted {
  if (3 * text.length > MAX_VALUE_BYTES) checkValueLength(Buffer.byteLength(text))
  return { format, text }
}

const ENCODERS: Record<ValueEncoding, (value: unknown) => Accepted> = {
  binary(value) {
    const bytes = checkBytes(value, 'value')
    return { format: BINARY, bytes, length: checkValueLength(bytes.length) }
  },
  utf8: (value) => acceptText(UTF8, checkText(value, 'value')),
  json: (value) => acceptText(JSON_TEXT, toJsonText(value)),
  msgpack(value) {
    if (value === undefined) throw new TypeError('value must not be undefined; to remove a key, delete it')
    if (typeof value === 'string' || value instanceof Uint8Array) checkValueLength(value.length)
    return { format: MSGPACK, toPack: value }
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
      try {
        return decodeAs(readAs(format), bytes, 0, bytes.length)
      } finally {
        bytes.fill(0)
      }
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
