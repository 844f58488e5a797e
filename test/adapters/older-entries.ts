import { createHash } from 'node:crypto'

/** Writes Keyv entries with the value 'old' and their index rows, as 0.1.0 did. A later mark was `[true]`. */
export function putIndexed(store, keys, expires, mark = []) {
  const entries = store.collection('keyv', { keyEncoding: 'utf8', valueEncoding: 'msgpack' })
  const index = store.collection('keyv-expiry', { keyEncoding: 'binary', valueEncoding: 'utf8' })
  const time = Buffer.alloc(8)
  time.writeDoubleBE(expires)
  store.transaction(() => {
    for (const key of keys) {
      entries.put(key, [JSON.stringify({ value: 'old', expires }), expires, ...mark])
      index.put(Buffer.concat([time, createHash('sha256').update(key).digest()], 24), key)
    }
  })
}
