// The entries of all namespaces. The store expires them, except for those that have a row in the `ExpiryIndex`.
import { keyCodec, valueCodec } from '../store/encoding/codecs.js'
import type { Keyspace } from '../store/keyspace.js'
import type { Store } from '../store/store.js'
import { ExpiryIndex } from './keyv-index.js'

/** Only earlier versions wrote an `expiresAt`. A legacy entry, which Pageseal 0.1.0 wrote, has no third element. */
type Entry = [value: unknown, expiresAt: number | null, isCurrent?: true]

/** A step of a listing. It is undefined for a key that is passed over, so that the caller can pause among many such. */
export type Listed = [key: string, value: unknown] | undefined

const isLive = ([, expiresAt]: Entry): boolean => expiresAt === null || expiresAt >= Date.now()

/** When an entry that is set now expires. Null means never. */
export function expiryAfter(ttlMs: number | undefined): number | null {
  return ttlMs && Number.isFinite(ttlMs) ? Date.now() + ttlMs : null
}

/** Changes must be made inside a transaction. */
export class ExpiringEntries {
  readonly store: Store<unknown, unknown>
  readonly #entries: Keyspace<Entry, string>
  readonly #index: ExpiryIndex

  constructor(store: Store<unknown, unknown>) {
    this.store = store
    this.#entries = store.keyspace('keyv', keyCodec<string>('utf8'), valueCodec<Entry>('msgpack'))
    this.#index = new ExpiryIndex(store)
  }

  get(key: string): unknown {
    const entry = this.#entries.get(key)
    return entry !== undefined && isLive(entry) ? entry[0] : undefined
  }

  isLegacy(key: string): boolean {
    return this.#entries.get(key)?.length === 2
  }

  /** Includes the keys of expired entries that are in the index. */
  keys(prefix: string): Iterable<string> {
    return this.#entries.rangeKeys({ prefix })
  }

  *list(prefix: string): Generator<Listed> {
    for (const [key, entry] of this.#entries.range({ prefix })) yield isLive(entry) ? [key, entry[0]] : undefined
  }

  set(key: string, value: unknown, expiresAt: number | null): void {
    if (!this.#index.isEmpty) this.#unindex(key)
    // For Keyv an entry still lives in the millisecond of its expiry.
    const ttlMs = expiresAt === null ? undefined : expiresAt + 1 - Date.now()
    if (ttlMs === undefined || ttlMs > 0) this.#entries.put(key, [value, null, true], { ttlMs })
    else this.#entries.delete(key)
  }

  /** Returns whether the entry was there and had not expired. */
  delete(key: string): boolean {
    const entry = this.#unindex(key)
    return this.#entries.delete(key) && entry !== undefined && isLive(entry)
  }

  #unindex(key: string): Entry | undefined {
    const entry = this.#entries.get(key)
    if (entry !== undefined && entry[1] !== null) this.#index.delete(key, entry[1])
    return entry
  }

  clear(prefix: string): void {
    this.#entries.clear({ prefix })
    this.#index.clear(prefix)
  }

  /** Removes expired entries that are in the index, oldest first, and returns how many. */
  purgeIndexed(limit: number): number {
    const keys = this.#index.takeExpired(limit)
    for (const key of keys) this.#entries.delete(key)
    return keys.length
  }

  /** Looks at `limit` keys from `from` on, and removes those that the store has expired and not yet purged. */
  purgeFrom(from: string, limit: number): { purged: number; next: string | undefined } {
    const found = [...this.#entries.rangeStoredKeys({ gte: from, limit: limit + 1 })]
    const expired = found.slice(0, limit).filter(([, isExpired]) => isExpired)
    for (const [key] of expired) this.#entries.delete(key)
    return { purged: expired.length, next: found[limit]?.[0] }
  }
}
