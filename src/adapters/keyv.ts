import { EventEmitter } from 'node:events'
import { checkOptions, refuseOptions } from '../base/arguments.js'
import { checkTarget, type Target } from '../scm/media/open-device.js'
import { openStore, Store } from '../store/store.js'
import type { TransactionalOptions } from '../transactions/open.js'
import { KeyvClients } from './keyv-clients.js'
import { ExpiringEntries, expiryAfter } from './keyv-entries.js'
import { Namespace } from './keyv-namespace.js'
import { paced, pauseAfter } from './pause.js'

/** Of the entries in the index, which the store does not purge. */
const PURGED_PER_SET = 4
const PURGED_PER_TRANSACTION = 1024

/* eslint-disable @typescript-eslint/no-explicit-any -- Only `any` fits the types of both Keyv 5 and Keyv 6. */
type ResultForEitherKeyv = any
type Listeners = (event?: any) => ((...values: any[]) => void)[]
/* eslint-enable @typescript-eslint/no-explicit-any */

interface Address {
  readonly namespace: Namespace
  /** Without the namespace. */
  readonly key: string
}

/** A storage adapter for Keyv 5 and 6. It keeps no secret: the options go to `openStore` and no further. */
export class KeyvPageseal extends EventEmitter {
  /** Keyv 6 asks for narrower types of these two than Node declares. */
  declare listeners: Listeners
  declare rawListeners: Listeners
  readonly #clients: KeyvClients = new KeyvClients()
  /** Read by Keyv 5. */
  readonly opts: Record<string, unknown> = this.#clients.opts
  /** @internal Read by Keyv 6. */
  readonly capabilities: Record<string, unknown> = this.#clients.capabilities
  readonly #entries: Promise<ExpiringEntries>
  readonly #ownsStore: boolean

  /** Opens a file, which `disconnect` closes. */
  constructor(target: Target, options: TransactionalOptions)
  /** Shares an open store, which stays the caller's to close. */
  constructor(store: Store<unknown, string> | Store<unknown, Uint8Array>)
  constructor(source: Target | Store<unknown, string> | Store<unknown, Uint8Array>, options?: TransactionalOptions) {
    super()
    this.#ownsStore = !(source instanceof Store)
    refuseOptions(arguments, this.#ownsStore ? 2 : 1, 'KeyvPageseal')
    const opening: Promise<unknown> =
      source instanceof Store ? Promise.resolve(source) : openStore(checkTarget(source), options ?? {})
    this.#entries = opening.then((store) => new ExpiringEntries(store as Store<unknown, unknown>))
    this.#entries.catch((error: unknown) => this.#report(error))
  }

  /** Set by Keyv. */
  get namespace(): string | undefined {
    return this.#clients.namespace
  }

  set namespace(namespace: string | undefined) {
    this.#clients.namespace = namespace
  }

  /** Keyv 6 reports each failed call itself, and throws from `emit` if the app has no listener. */
  #report(error: unknown): void {
    if (!this.#clients.isKeyv6 && this.listenerCount('error') > 0) this.emit('error', error)
  }

  /** The open store. Await it to learn of a wrong key at once. */
  async store(): Promise<Store> {
    return (await this.#entries).store as Store
  }

  /** `change` is one transaction. Changes keep their order, and those that wait together share a sync. */
  async #change<T>(entryCount: number, change: (entries: ExpiringEntries) => T): Promise<T> {
    const entries = await this.#entries
    const result = await entries.store.write(() => change(entries))
    await pauseAfter(entryCount)
    return result
  }

  /** Call this before any `await`, since the namespace may be changed while a call is under way. */
  #address(key: string): Address {
    if (typeof key !== 'string') throw new TypeError('key must be a string')
    if (this.#clients.isKeyv6) return { namespace: new Namespace(this.#clients.callerNamespace('other'), true), key }
    const name = this.#clients.namespaceOf(key)
    return { namespace: new Namespace(name, false), key: name ? key.slice(name.length + 1) : key }
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    refuseOptions(arguments, 1, 'get')
    try {
      return (await this.getMany<Value>([key]))[0]
    } catch (error) {
      // Keyv 5 turns a failed `get` into a miss and tells nobody.
      this.#report(error)
      throw error
    }
  }

  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    refuseOptions(arguments, 1, 'getMany')
    const addresses = keys.map((key) => this.#address(key))
    const entries = await this.#entries
    const values = entries.store.read(() => addresses.map(({ namespace, key }) => namespace.get(entries, key)))
    return paced(values as (Value | undefined)[], keys.length)
  }

  async has(key: string): Promise<boolean> {
    refuseOptions(arguments, 1, 'has')
    return (await this.hasMany([key]))[0]
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    refuseOptions(arguments, 1, 'hasMany')
    return (await this.getMany(keys)).map((value) => value !== undefined)
  }

  /** `ttl` is in milliseconds from now. */
  async set(key: string, value: unknown, ttl?: number): Promise<ResultForEitherKeyv> {
    refuseOptions(arguments, 3, 'set')
    await this.setMany([{ key, value, ttl }])
  }

  /** All or nothing. Returns `true` for each entry. */
  async setMany(items: { key: string; value: unknown; ttl?: number }[]): Promise<ResultForEitherKeyv> {
    refuseOptions(arguments, 1, 'setMany')
    const writes = items.map((item) => {
      checkOptions(item, ['key', 'value', 'ttl'], 'an entry')
      if (typeof (item.ttl ?? 0) !== 'number') throw new TypeError('ttl must be a number of milliseconds')
      return { value: item.value, expiresAt: expiryAfter(item.ttl), ...this.#address(item.key) }
    })
    return this.#change(writes.length, (entries) => {
      entries.purgeIndexed(PURGED_PER_SET * writes.length)
      for (const { namespace, key, value, expiresAt } of writes) namespace.set(entries, key, value, expiresAt)
      return writes.map(() => true)
    })
  }

  async #deleteEach(keys: string[]): Promise<boolean[]> {
    const addresses = keys.map((key) => this.#address(key))
    return this.#change(keys.length, (entries) => addresses.map(({ namespace, key }) => namespace.delete(entries, key)))
  }

  async delete(key: string): Promise<boolean> {
    refuseOptions(arguments, 1, 'delete')
    return (await this.#deleteEach([key]))[0]
  }

  /** All or nothing. Keyv 6 is told for each key whether it was there, and Keyv 5 whether all were. */
  async deleteMany(keys: string[]): Promise<ResultForEitherKeyv> {
    refuseOptions(arguments, 1, 'deleteMany')
    const found = await this.#deleteEach(keys)
    return this.#clients.isKeyv6 ? found : found.every(Boolean)
  }

  /** Removes the namespace's entries. */
  async clear(): Promise<void> {
    refuseOptions(arguments, 0, 'clear')
    const namespace = new Namespace(this.#clients.callerNamespace('clear'), this.#clients.isKeyv6)
    await this.#change(1, (entries) => namespace.clear(entries))
  }

  /** Removes the expired entries of every namespace, and returns how many the store had not removed by itself. */
  async clearExpired(): Promise<number> {
    refuseOptions(arguments, 0, 'clearExpired')
    const limit = PURGED_PER_TRANSACTION
    let total = 0
    for (let purged = limit; purged === limit; total += purged) {
      purged = await this.#change(limit, (entries) => entries.purgeIndexed(limit))
    }
    for (let from = ''; ;) {
      const { purged, next } = await this.#change(limit, (entries) => entries.purgeFrom(from, limit))
      total += purged
      if (next === undefined) return total
      from = next
    }
  }

  async *iterator<Value>(namespace?: string): AsyncGenerator<[key: string, value: Awaited<Value>], void> {
    refuseOptions(arguments, 1, 'iterator')
    if (typeof (namespace ?? '') !== 'string') throw new TypeError('namespace must be a string')
    const { isKeyv6 } = this.#clients
    const callerNamespace = this.#clients.callerNamespace('other')
    const name = isKeyv6 ? (namespace ?? callerNamespace) : namespace
    const prefix = name && !isKeyv6 ? `${name}:` : ''
    for (const entry of new Namespace(name, isKeyv6).list(await this.#entries)) {
      if (entry !== undefined) yield [prefix + entry[0], entry[1] as Awaited<Value>]
      const pause = pauseAfter(1)
      if (pause !== undefined) await pause
    }
  }

  /** Makes every write durable, and closes the file if this adapter opened it. */
  async disconnect(): Promise<void> {
    refuseOptions(arguments, 0, 'disconnect')
    const entries = await this.#entries.catch(() => undefined)
    await (this.#ownsStore ? entries?.store.close() : entries?.store.flush())
  }
}
