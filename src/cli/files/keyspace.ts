// How commands see a store's collection: keys are bytes, and a value keeps whichever encoding it was stored with.
import { asBuffer } from '../../base/bytes.js'
import {
  type Encoded,
  keyCodec,
  MSGPACK,
  STORED_VALUES,
  type ValueCodec,
  valueCodec,
} from '../../store/encoding/codecs.js'
import type { Keyspace } from '../../store/keyspace.js'
import { StoredBytes } from '../json/tagged.js'
import type { ByteStore } from './view.js'

const [TEXT, BYTES, ANY] = ['utf8', 'binary', 'msgpack'].map((encoding) => valueCodec<unknown>(encoding))

/** Reads each value by its own format. Text and bytes are stored as they are, so any `valueEncoding` can read them. */
const VALUES: ValueCodec<unknown> = {
  ...ANY,
  encode(value) {
    if (value instanceof StoredBytes) return { format: MSGPACK, bytes: value.bytes, length: value.bytes.length }
    if (typeof value === 'string' && value.isWellFormed()) return TEXT.encode(value)
    return (Buffer.isBuffer(value) ? BYTES : ANY).encode(value)
  },
}

export function keyspaceOf(store: ByteStore, collection: string | null = null): Keyspace<unknown, Buffer> {
  return store.keyspace(collection, keyCodec<Buffer>('binary'), VALUES)
}

/** Gives the values undecoded, so that one which cannot be rebuilt does not end a range. */
export function storedKeyspaceOf(store: ByteStore, collection: string | null): Keyspace<Encoded, Buffer> {
  return store.keyspace(collection, keyCodec<Buffer>('binary'), STORED_VALUES)
}

export function decodeStored({ format, bytes, length }: Encoded): unknown {
  return VALUES.decode(format, asBuffer(bytes), 0, length)
}

/** Putting the result through `keyspaceOf` stores the same bytes again. */
export function storedBytesOf({ format, bytes }: Encoded): StoredBytes {
  if (format !== MSGPACK) throw new RangeError('A value is too long or too deep for JSON; read it with a program')
  return new StoredBytes(asBuffer(bytes))
}
