// Keys and values between a store and the command line.
import { isUtf8 } from 'node:buffer'
import { quote } from '../base/arguments.js'
import { asBuffer } from '../base/bytes.js'
import { MAX_KEY_BYTES } from '../store/btree/node.js'
import type { Collection } from '../store/collection.js'
import {
  type Encoded,
  keyCodec,
  MSGPACK,
  STORED_VALUES,
  type ValueCodec,
  valueCodec,
} from '../store/encoding/codecs.js'
import { CommandError } from './failure.js'
import type { ByteStore } from './files/view.js'
import { keyToJson, StoredBytes } from './json/tagged.js'

const [TEXT, BYTES, ANY] = ['utf8', 'binary', 'msgpack'].map((encoding) => valueCodec<unknown>(encoding))

/** Reads each value by its own format. Text and bytes are stored bare, which every `valueEncoding` can read. */
const VALUES: ValueCodec<unknown> = {
  ...ANY,
  encode(value) {
    if (value instanceof StoredBytes) return { format: MSGPACK, bytes: value.bytes, length: value.bytes.length }
    if (typeof value === 'string' && value.isWellFormed()) return TEXT.encode(value)
    return (Buffer.isBuffer(value) ? BYTES : ANY).encode(value)
  },
}

export function keyspaceOf(store: ByteStore, collection: string | null = null): Collection<unknown, Buffer> {
  return store.keyspace(collection, keyCodec<Buffer>('binary'), VALUES)
}

/** A value that is there, in the form that `keyspaceOf` stores unchanged. */
export function storedBytesOf(store: ByteStore, collection: string | null, key: Buffer): StoredBytes {
  const { format, bytes } = store.keyspace(collection, keyCodec('binary'), STORED_VALUES).get(key) as Encoded
  if (format !== MSGPACK) throw new RangeError('A value is too long or too deep for JSON; read it with a program')
  return new StoredBytes(asBuffer(bytes))
}

/** Node turns every byte of an argument that is not UTF-8 into U+FFFD, so different keys would become one. */
export function keyFromArgument(text: string, hex: boolean = false): Buffer {
  if (hex && !/^([\da-f]{2})*$/i.test(text)) throw new CommandError('USAGE', 'With --hex a key is pairs of hex digits')
  if (text.includes('\ufffd')) throw new CommandError('USAGE', 'The key is not UTF-8; give its bytes with --hex')
  const key = Buffer.from(text, hex ? 'hex' : 'utf8')
  if (key.length > MAX_KEY_BYTES) throw new CommandError('USAGE', `The key is longer than ${MAX_KEY_BYTES} bytes`)
  return key
}

export function describeKey(key: Buffer): string {
  return isUtf8(key) ? quote(key.toString()) : `0x${key.toString('hex')}`
}

/** A key as export writes it, for a result in JSON. */
export function keyAsData(key: Buffer): unknown {
  return JSON.parse(keyToJson(key))
}

/** Follows what was said of a key. */
export function describePlace(collection: string | null | undefined): string {
  return typeof collection === 'string' ? ` in ${quote(collection)}` : ''
}
