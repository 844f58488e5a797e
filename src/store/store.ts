import { checkObject, checkOptions, refuseOptions } from '../base/arguments.js'
import { parseOptions } from '../file/options.js'
import { Connection } from '../handle/connection.js'
import { Handle } from '../handle/handle.js'
import { checkName } from '../handle/names.js'
import type { AdminOptions, CollectionRules } from '../history/rules.js'
import { VERSIONED } from '../pagemap/entry.js'
import { checkTarget, type Target } from '../scm/media/open-device.js'
import { openTransactional, parseDurability, type TransactionalOptions } from '../transactions/open.js'
import { rangeToClear, timeToLive } from './arguments.js'
import type { Collection, PutOptions } from './collection.js'
import { Collections, findTree, listTrees } from './collections.js'
import { changedKeys, type KeyChange } from './diff.js'
import {
  decodeAnyKey,
  type KeyCodec,
  keyCodec,
  type KeyEncoding,
  type ValueCodec,
  valueCodec,
  type ValueEncoding,
} from './encoding/codecs.js'
import { forgetNames } from './encoding/names.js'
import { Scratch } from './encoding/output.js'
import type { TupleKey } from './encoding/tuple.js'
import { Keyspace, type StoreParts } from './keyspace.js'
import { type LostKeys, lostKeys } from './lost-keys.js'
import { STORE_MODEL } from './page-model.js'
import { Purger, purgeStore } from './purger.js'
import type { KeyBounds, RangeIterator, RangeOptions } from './range.js'
import { repackStore } from './repack.js'
import { createStructureCheck } from './structure.js'
import type { Bound, Input, KeyOf, Narrowest, ValueOf } from './types.js'
import { Watchers } from './watchers.js'

export interface EncodingOptions {
  /** Default: `utf8`. */
  keyEncoding?: KeyEncoding
  /** Default: `msgpack`. */
  valueEncoding?: ValueEncoding
}

export interface StoreOptions extends TransactionalOptions, EncodingOptions {}

type WithKeys<Name extends KeyEncoding> = EncodingOptions & { keyEncoding: Name }

const OWN_OPTIONS = ['durability', 'shared', 'keyEncoding', 'valueEncoding']

/**
 * Ordered keys and values, in transactions. Its own keys are one collection; `collection` gives others. `E` is the
 * `valueEncoding`, where `V` follows from it. You need never write it.
 */
export class Store<V = unknown, K = string, E = string>
  extends Handle<Store<V, K, E>, KeyChange<K>, LostKeys>
  implements Collection<V, K, E>
{
  readonly #connection: Connection
  readonly #parts: StoreParts
  readonly #keys: KeyCodec<K>
  readonly #values: ValueCodec<V>
  readonly #own: Collection<V, K>

  /** @internal */
  constructor(connection: Connection, keys: KeyCodec<K>, values: ValueCodec<V>) {
    const { transactions } = connection
    const collections = new Collections(transactions)
    const purger = new Purger(transactions)
    const unversioned = (): string[] => {
      return connection.rules.collections?.filter(({ versioned }) => !versioned).map(({ name }) => name as string) ?? []
    }
    super(connection, {
      content: 'store',
      wrap: (other) => new Store(other, keys, values),
      diff(before, after) {
        const nowMs = transactions.clock.now()
        const decode = (key: Buffer): K => decodeAnyKey(key, keys)
        return changedKeys(before, after, decode, new Set(unversioned()), { now: () => nowMs })
      },
      describe: lostKeys,
      createStructureCheck,
      *purge() {
        if (purger.hasExpiries) yield* purgeStore(transactions)
      },
      repack: () => repackStore(transactions),
      afterRevert() {
        // A snapshot from before a collection became unversioned still has it, and a revert must leave it empty.
        for (const name of unversioned()) {
          const tree = findTree(transactions.contents, name, [VERSIONED])
          if (tree !== undefined) collections.remove(name, tree)
        }
      },
    })
    this.#connection = connection
    this.#parts = { connection, collections, scratch: new Scratch(), purger, watchers: new Watchers(connection) }
    this.#keys = keys
    this.#values = values
    this.#own = new Keyspace(this.#parts, null, keys, values)
    connection.onClose(() => purger.stop())
    // For a snapshot, the handle of its file has done this already.
    if (connection.snapshot === undefined) transactions.alsoErase(forgetNames)
  }

  get(key: K): V | undefined {
    refuseOptions(arguments, 1, 'get')
    return this.#own.get(key)
  }

  has(key: K): boolean {
    refuseOptions(arguments, 1, 'has')
    return this.#own.has(key)
  }

  put<T = never>(key: K, value: Input<T, V, E>, options?: PutOptions): void
  put(key: K, value: V): void {
    if (arguments.length > 2) this.#own.put(key, value, { ttlMs: timeToLive(arguments) })
    else this.#own.put(key, value)
  }

  delete(key: K): boolean {
    refuseOptions(arguments, 1, 'delete')
    return this.#own.delete(key)
  }

  count(range?: RangeOptions<Bound<K>>): number {
    refuseOptions(arguments, 1, 'count')
    return this.#own.count(range)
  }

  /** Removes the store's own keys, or those in a range. Named collections stay. */
  clear(range?: RangeOptions<Bound<K>>): void
  clear(): void {
    this.#connection.checkOpen()
    this.#own.clear(rangeToClear(arguments, this.#keys))
  }

  watch(bounds: KeyBounds<Bound<K>>, listener: (keys: K[]) => unknown): () => void {
    refuseOptions(arguments, 2, 'watch')
    return this.#own.watch(bounds, listener)
  }

  range(options?: RangeOptions<Bound<K>>): RangeIterator<[key: K, value: V]> {
    refuseOptions(arguments, 1, 'range')
    return this.#own.range(options)
  }

  rangeKeys(options?: RangeOptions<Bound<K>>): RangeIterator<K> {
    refuseOptions(arguments, 1, 'rangeKeys')
    return this.#own.rangeKeys(options)
  }

  get rules(): CollectionRules {
    return this.#own.rules
  }

  setRules(rules: Partial<CollectionRules>, options?: AdminOptions): void {
    refuseOptions(arguments, 2, 'setRules')
    this.#own.setRules(rules, options)
  }

  /** Keys of its own under a name. It exists from its first `put` until its `clear`, and has the store's encodings. */
  collection<
    Name extends string,
    KeyName extends string,
    ValueName extends string,
    Value = ValueOf<ValueName, V, E>,
    Key = KeyOf<KeyName, K>,
  >(
    name: Name,
    options?: EncodingOptions & { keyEncoding?: KeyName; valueEncoding?: ValueName },
  ): Collection<Value, Key, string extends ValueName ? E : ValueName>
  // As with `openStore`, the rest are for calls with type arguments.
  collection<Value = V, Key = K>(
    name: string,
    options?: EncodingOptions & { keyEncoding?: undefined },
  ): Collection<Value, Key>
  collection<Value = V, Key = Narrowest<K, string>>(name: string, options: WithKeys<'utf8'>): Collection<Value, Key>
  collection<Value = V, Key = Narrowest<K, Uint8Array>>(
    name: string,
    options: WithKeys<'binary'>,
  ): Collection<Value, Key>
  collection<Value = V, Key = TupleKey>(name: string, options: WithKeys<'tuple'>): Collection<Value, Key>
  collection<Value = V, Key = K>(name: string, options?: EncodingOptions): Collection<Value, Key>
  collection(name: string, options: EncodingOptions = {}): unknown {
    refuseOptions(arguments, 2, 'collection')
    this.#connection.checkOpen()
    checkOptions(options, ['keyEncoding', 'valueEncoding'])
    const { keyEncoding, valueEncoding } = options
    const keys = keyEncoding === undefined ? this.#keys : keyCodec<K>(keyEncoding)
    const values = valueEncoding === undefined ? this.#values : valueCodec<V>(valueEncoding)
    return this.keyspace(checkName(name, 'name'), keys, values)
  }

  /** @internal A collection, or with null the store's own keys, through any codecs. */
  keyspace<Value, Key>(name: string | null, keys: KeyCodec<Key>, values: ValueCodec<Value>): Keyspace<Value, Key> {
    return new Keyspace(this.#parts, name, keys, values)
  }

  /** @internal What a file's handle shows now, read-only, until the result is closed. Nothing is committed. */
  frozen(): Store<V, K, E> {
    return new Store(
      new Connection(this.#connection.transactions, { snapshot: this.#connection.freeze() }),
      this.#keys,
      this.#values,
    )
  }

  /** @internal As `transactionAsync`. But unless `isDurable`, a lazy store does not wait; and it may be nested. */
  write<T>(callback: () => T, isDurable: boolean = false): Promise<T> {
    return this.#connection.write(callback, isDurable)
  }

  /** @internal Every read in the callback sees the same commits. Unlike a transaction it waits for no writer. */
  read<T>(callback: () => T): T {
    return this.#connection.readTogether(callback)
  }

  override close(): Promise<void> {
    refuseOptions(arguments, 0, 'close')
    // Listeners may still read the store.
    if (!this.#connection.transactions.inTransaction) this.#parts.watchers.deliver()
    return super.close()
  }

  /** The names of the collections, sorted. */
  collections(): string[] {
    refuseOptions(arguments, 0, 'collections')
    this.#connection.beginRead()
    return [...listTrees(this.#connection.contents).keys()].sort()
  }
}

/** Opens a store, and recovers it if its last writer crashed. A missing file is created. */
export function openStore<V = unknown>(
  target: Target,
  options: StoreOptions & WithKeys<'binary'> & { valueEncoding?: 'msgpack' | 'json' },
): Promise<Store<V, Uint8Array>>
// Options of the type `any` match the first signature, which therefore gives what version 0.1.0 gave for them.
export function openStore<
  Place extends Target,
  KeyName extends string,
  ValueName extends 'utf8' | 'binary',
  V = ValueOf<ValueName, unknown, string>,
  K = KeyOf<KeyName, string>,
>(
  target: Place,
  options: StoreOptions & { keyEncoding?: KeyName; valueEncoding: ValueName },
): Promise<Store<V, K, ValueName>>
// The compiler infers nothing in a call that has type arguments, such as `openStore<User>`. The signature above needs
// three, so such a call goes on to these, which tell the key encodings apart.
export function openStore<V = unknown>(
  target: Target,
  options: StoreOptions & WithKeys<'binary'>,
): Promise<Store<V, Uint8Array>>
export function openStore<V = unknown, K = TupleKey>(
  target: Target,
  options: StoreOptions & WithKeys<'tuple'>,
): Promise<Store<V, K>>
export function openStore<V = unknown, K = string>(target: Target, options: StoreOptions): Promise<Store<V, K>>
export async function openStore<V, K>(target: Target, options: StoreOptions): Promise<Store<V, K>> {
  refuseOptions(arguments, 2, 'openStore')
  checkObject(options)
  const keys = keyCodec<K>(options.keyEncoding ?? 'utf8')
  const values = valueCodec<V>(options.valueEncoding ?? 'msgpack')
  const request = {
    content: 'store',
    durability: parseDurability(options),
    initial: { sizeBytes: 0 },
    model: STORE_MODEL,
  } as const
  // The settings hold a copy of the secret, so they are made when nothing else can be refused.
  const transactions = await openTransactional(checkTarget(target), parseOptions(options, OWN_OPTIONS), request)
  return new Store(new Connection(transactions), keys, values)
}
