import type { Synchronous } from '../handle/handle.js'
import type { AdminOptions, CollectionRules } from '../history/rules.js'
import type { KeyBounds, RangeIterator, RangeOptions } from './range.js'
import type { Bound, Input } from './types.js'

export interface PutOptions {
  /**
   * The entry expires after this many milliseconds. Without it, it stays, even if the one that it replaces would not.
   */
  ttlMs?: number
}

/**
 * Ordered keys and their values. A change outside a transaction is one by itself. `E` is the `valueEncoding`, where `V`
 * follows from it. You need never write it.
 */
export interface Collection<V = unknown, K = string, E = string> {
  /** Undefined if the key is absent. The result is the caller's, and never changes. */
  get(key: K): V | undefined
  has(key: K): boolean
  put<T = never>(key: K, value: Input<T, V, E>, options?: PutOptions): void
  /** Returns whether the key was there. */
  delete(key: K): boolean
  /** How many keys `range` would give. */
  count(range?: RangeOptions<Bound<K>>): number
  /** Removes the keys that `range` would give, all or nothing. Without a range it takes constant time. */
  clear(range?: RangeOptions<Bound<K>>): void
  range(options?: RangeOptions<Bound<K>>): RangeIterator<[key: K, value: V]>
  /** Reads no value. */
  rangeKeys(options?: RangeOptions<Bound<K>>): RangeIterator<K>
  /**
   * After each later commit, calls `listener` with the keys within the bounds that it changed. The result stops that.
   */
  watch(bounds: KeyBounds<Bound<K>>, listener: (keys: K[]) => unknown): () => void
  /** The store's own: it spans all collections. */
  transaction<T>(callback: (() => T) & Synchronous<T>): T
  transactionAsync<T>(callback: (() => T) & Synchronous<T>): Promise<T>
  readonly rules: CollectionRules
  /** Stores rules in the file. Loosening `access`, or leaving snapshots, needs the admin secret if there is one. */
  setRules(rules: Partial<CollectionRules>, options?: AdminOptions): void
}
