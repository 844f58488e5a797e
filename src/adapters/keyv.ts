import { EventEmitter } from 'node:events'
import { checkTarget, type Target } from '../scm/open-device.js'
import { openStore, Store } from '../store/store.js'
import type { TransactionalOptions } from '../volume/open-shadow.js'
import { ExpiringEntries } from './keyv-entries.js'

/** More than one, so that expired entries go faster than new ones come. */
const PURGED_PER_SET = 4
const PURGED_PER_TRANSACTION = 4096

const prefixOf = (namespace: string | undefined): string => (namespace ? `${namespace}:` : '')

/** A Keyv 5 storage adapter. It keeps no secret: the options go to `openStore` and no further. */
export class KeyvPageseal extends EventEmitter {
  /** Keyv offers `iterator()` only for the dialects on a list of its own, and uses the name for nothing else. */
  readonly opts: Record<string, unknown> = { dialect: 'sqlite' }
  /** Set by Keyv. */
  namespace: string | undefined
  readonly #entries: Promise<ExpiringEntries>
  readonly #ownsStore: boolean

  /** Opens a file, which `disconnect` closes. */
  constructor(target: Target, options: TransactionalOptions)
  /** Shares an open store, which stays the caller's to close. */
  constructor(store: Store<unknown, string> | Store<unknown, Uint8Array>)
  constructor(source: Target | Store<unknown, string> | Store<unknown, Uint8Array>, options?: TransactionalOptions) {
    super()
    this.#ownsStore = !(source instanceof Store)
    const opening: Promise<unknown> =
      source instanceof Store ? Promise.resolve(source) : openStore(checkTarget(source), options ?? {})
    this.#entries = opening.then((store) => new ExpiringEntries(store as Store<unknown, unknown>))
    this.#entries.catch((error: unknown) => this.#report(error))
  }

  #report(error: unknown): void {
    if (this.listenerCount('error') > 0) this.emit('error', error)
  }

  /** The open store. Await it to learn of a wrong key at once. */
  async store(): Promise<Store> {
    return (await this.#entries).store as Store
  }

  async #change<T>(change: (entries: ExpiringEntries) => T): Promise<T> {
    const entries = await this.#entries
    return entries.store.transaction(() => change(entries))
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    try {
      return (await this.#entries).get(key) as Value | undefined
    } catch (error) {
      // Keyv turns a failed `get` into a miss and tells nobody.
      this.#report(error)
      throw error
    }
  }

  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    const entries = await this.#entries
    return keys.map((key) => entries.get(key) as Value | undefined)
  }

  async has(key: string): Promise<boolean> {
    return (await this.#entries).get(key) !== undefined
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return (await this.getMany(keys)).map((value) => value !== undefined)
  }

  async set(key: string, value: unknown, ttl?: number): Promise<void> {
    await this.setMany([{ key, value, ttl }])
  }

  /** All or nothing. Keyv declares no result here, yet hands it to its caller as one boolean for each entry. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
  setMany(items: { key: string; value: unknown; ttl?: number }[]): Promise<any> {
    return this.#change((entries) => {
      entries.purge(PURGED_PER_SET * items.length)
      for (const { key, value, ttl } of items) entries.set(key, value, ttl)
      return items.map(() => true)
    })
  }

  delete(key: string): Promise<boolean> {
    return this.#change((entries) => entries.delete(key))
  }

  /** All or nothing. True if every key was there. */
  deleteMany(keys: string[]): Promise<boolean> {
    return this.#change((entries) => keys.map((key) => entries.delete(key)).every(Boolean))
  }

  /** Removes the namespace's entries, or without a namespace all of them. */
  clear(): Promise<void> {
    const prefix = prefixOf(this.namespace)
    return this.#change((entries) => entries.clear(prefix))
  }

  /** Removes the expired entries of every namespace, and returns how many. */
  async clearExpired(): Promise<number> {
    for (let total = 0; ;) {
      const purged = await this.#change((entries) => entries.purge(PURGED_PER_TRANSACTION))
      total += purged
      if (purged < PURGED_PER_TRANSACTION) return total
    }
  }

  async *iterator<Value>(namespace?: string): AsyncGenerator<[key: string, value: Awaited<Value>], void> {
    yield* (await this.#entries).list(prefixOf(namespace)) as Iterable<[string, Awaited<Value>]>
  }

  /** Makes every write durable, and closes the file if this adapter opened it. */
  async disconnect(): Promise<void> {
    const entries = await this.#entries.catch(() => undefined)
    await (this.#ownsStore ? entries?.store.close() : entries?.store.flush())
  }
}
