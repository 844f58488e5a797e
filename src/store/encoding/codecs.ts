// Keys and values to bytes and back. Each value is stored with its format, so a store that was written with one
// encoding never reads as garbage with another. A codec has no state: bytes are laid out in an output of the caller's.
import { isUtf8 } from 'node:buffer'
import { checkBytes, checkChoice, checkText } from '../../base/arguments.js'
import { copyOut } from './input.js'
import { toJsonText } from './json.js'
import { unpack } from './msgpack-reader.js'
import { pack } from './msgpack-writer.js'
import { checkKeyLength, MAX_KEY_BYTES, MAX_VALUE_BYTES, type Output, TooLongError } from './output.js'
import { decodeTuple, encodeTuple, readTuple, type TupleKey } from './tuple.js'

const VALUE_ENCODINGS = ['binary', 'utf8', 'json', 'msgpack'] as const
export type ValueEncoding = (typeof VALUE_ENCODINGS)[number]
const KEY_ENCODINGS = ['utf8', 'binary', 'tuple'] as const
export type KeyEncoding = (typeof KEY_ENCODINGS)[number]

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
  /** What the keys with this prefix start with, if that is not the same. */
  encodePrefix?(prefix: K): Data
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

const UTF8_KEYS: KeyCodec<string> = {
  encode(key, name) {
    // UTF-8 takes up to three bytes for a unit of a string.
    if (3 * checkText(key, name).length > MAX_KEY_BYTES) checkKeyLength(Buffer.byteLength(key), name)
    return key
  },
  decode: (bytes, start, end) => bytes.toString(undefined, start, end),
}

export const BINARY_KEYS: KeyCodec<Uint8Array> = {
  encode(key, name) {
    checkKeyLength(checkBytes(key, name).length, name)
    return key
  },
  decode: copyOut,
}

const TUPLE_KEYS: KeyCodec<TupleKey> = {
  encode: (key, name) => encodeTuple(key, name, false),
  encodePrefix: (prefix) => encodeTuple(prefix, 'prefix', true),
  decode: decodeTuple,
}

const KEY_CODECS: Record<KeyEncoding, unknown> = { utf8: UTF8_KEYS, binary: BINARY_KEYS, tuple: TUPLE_KEYS }

export function keyCodec<K>(encoding: unknown): KeyCodec<K> {
  return KEY_CODECS[checkChoice(encoding, 'keyEncoding', KEY_ENCODINGS)] as KeyCodec<K>
}

/**
 * Decodes a key of any collection, whose encoding may not be the store's. No tuple is text, so the two can be told
 * apart.
 */
export function decodeAnyKey<K>(key: Buffer, storeKeys: KeyCodec<K>): K {
  if (storeKeys !== BINARY_KEYS) {
    const tuple = readTuple(key, 0, key.length)
    if (tuple !== undefined) return tuple as K
  }
  const codec = storeKeys !== TUPLE_KEYS ? storeKeys : isUtf8(key) ? UTF8_KEYS : BINARY_KEYS
  return codec.decode(key, 0, key.length) as K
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
