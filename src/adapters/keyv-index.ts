// Earlier versions kept an entry's expiry in its value, and a row for it in this index. No row is added any more, and
// the collection goes with its last one. Invariant: an entry has an expiry in its value exactly when it has a row.
import { createHash } from 'node:crypto'
import type { Collection } from '../store/collection.js'
import type { Store } from '../store/store.js'

const TIME_BYTES = 8
const HASH_BYTES = 16

/** Rows sort by time, since positive doubles sort by their big-endian bytes. A row's value is its entry's key. */
function rowKey(time: number, key?: string): Uint8Array {
  const row = Buffer.alloc(TIME_BYTES + HASH_BYTES)
  row.writeDoubleBE(time)
  if (key !== undefined) createHash('sha256').update(key).digest().copy(row, TIME_BYTES)
  return row
}

/** Changes must be made inside a transaction. */
export class ExpiryIndex {
  readonly #rows: Collection<string, Uint8Array>

  constructor(store: Store<unknown, unknown>) {
    this.#rows = store.collection('keyv-expiry', { keyEncoding: 'binary', valueEncoding: 'utf8' })
  }

  get isEmpty(): boolean {
    return [...this.#rows.rangeKeys({ limit: 1 })].length === 0
  }

  delete(key: string, expiresAt: number): void {
    this.#rows.delete(rowKey(expiresAt, key))
    this.#dropIfEmpty()
  }

  /** Removes the rows of the entries whose keys start with `prefix`. */
  clear(prefix: string): void {
    if (prefix === '') return this.#rows.clear()
    for (const [row, key] of this.#rows.range()) if (key.startsWith(prefix)) this.#rows.delete(row)
    this.#dropIfEmpty()
  }

  /** Removes the rows of expired entries, oldest first, and returns the keys of those entries. */
  takeExpired(limit: number): string[] {
    const rows = [...this.#rows.range({ lt: rowKey(Date.now()), limit })]
    for (const [row] of rows) this.#rows.delete(row)
    if (rows.length > 0) this.#dropIfEmpty()
    return rows.map(([, key]) => key)
  }

  #dropIfEmpty(): void {
    if (this.isEmpty) this.#rows.clear()
  }
}
