// The calls of a collection: they check their arguments and the rules, and take the turn and the transaction.
import { checkBoolean, checkChoice, checkFunction, checkOptions, refuseOptions } from '../base/arguments.js'
import { PagesealError } from '../base/errors.js'
import type { Connection } from '../handle/connection.js'
import { type AdminOptions, checkAdmin, type CollectionRules } from '../history/rules.js'
import { RULES_MAP, UNVERSIONED, VERSIONED } from '../pagemap/entry.js'
import type { Bounds } from '../transactions/buffer/cursor.js'
import { DELETE, NO_BYTES } from '../transactions/buffer/operation.js'
import { type Clock, NO_TIME } from '../transactions/clock.js'
import type { Derived } from '../transactions/derived.js'
import type { TransactionOptions } from '../transactions/manager.js'
import { rangeToClear, timeToLive } from './arguments.js'
import { NEVER } from './btree/node.js'
import type { Tree } from './btree/tree.js'
import type { Collection, PutOptions } from './collection.js'
import { type Collections, findTree, NAME_MAPS, OWN_KEYS } from './collections.js'
import { countEntries } from './count.js'
import { type Encoded, type KeyCodec, layOutKey, layOutValue, type ValueCodec } from './encoding/codecs.js'
import type { Output, Scratch } from './encoding/output.js'
import { EntryCursor, hasEntry, readEntry } from './entries.js'
import { type Purger, setHasExpiries } from './purger.js'
import {
  BOUND_NAMES,
  type KeyBounds,
  type ParsedRange,
  parseRange,
  type RangeIterator,
  type RangeOptions,
  Scan,
} from './range.js'
import type { Watchers } from './watchers.js'
import { addPut, clearRange } from './writes.js'

const ACCESSES = ['writable', 'append-only', 'read-only'] as const
const DELETES: TransactionOptions = { kind: 'deletes' }
const NO_RULES: CollectionRules = Object.freeze({ access: 'writable', versioned: true })
/** The latest time that an entry has room for. It lies in the year 10889. */
const LAST_EXPIRY = 2 ** 48 - 1

/** What all collections of one handle share. */
export interface StoreParts {
  readonly connection: Connection
  readonly collections: Collections
  readonly scratch: Scratch
  readonly purger: Purger
  readonly watchers: Watchers
}

export class Keyspace<V, K> implements Collection<V, K> {
  readonly #connection: Connection
  readonly #collections: Collections
  readonly #scratch: Scratch
  readonly #purger: Purger
  readonly #watchers: Watchers
  readonly #clock: Clock
  /** Null for the store's own keys. */
  readonly #name: string | null
  readonly #keys: KeyCodec<K>
  readonly #values: ValueCodec<V>
  /** Undefined for a collection that does not exist. */
  readonly #tree: Derived<Tree | undefined>
  readonly #rules: Derived<CollectionRules>

  constructor(parts: StoreParts, name: string | null, keys: KeyCodec<K>, values: ValueCodec<V>) {
    const { connection } = parts
    this.#connection = connection
    this.#collections = parts.collections
    this.#scratch = parts.scratch
    this.#purger = parts.purger
    this.#watchers = parts.watchers
    this.#clock = connection.transactions.clock
    this.#name = name
    this.#keys = keys
    this.#values = values
    const { transactions } = connection
    this.#tree =
      name === null
        ? transactions.derive([], () => OWN_KEYS)
        : transactions.derive(NAME_MAPS, () => findTree(connection.contents, name))
    this.#rules = transactions.derive([RULES_MAP], () => {
      const { access, versioned } = connection.rules.collections?.find((entry) => entry.name === name) ?? NO_RULES
      return Object.freeze({ access, versioned })
    })
  }

  get rules(): CollectionRules {
    this.#connection.beginRead()
    return this.#rules.value
  }

  /** The key's bytes, in an output that must be given back. */
  #layOut(key: K): Output {
    const data = this.#keys.encode(key, 'key')
    const output = this.#scratch.take()
    layOutKey(data, output)
    return output
  }

  get(key: K): V | undefined {
    refuseOptions(arguments, 1, 'get')
    this.#connection.beginRead()
    const output = this.#layOut(key)
    try {
      const tree = this.#tree.value
      return tree && readEntry(this.#connection.contents, tree, output, this.#values, this.#clock)
    } finally {
      this.#scratch.giveBack(output)
    }
  }

  has(key: K): boolean {
    refuseOptions(arguments, 1, 'has')
    this.#connection.beginRead()
    const output = this.#layOut(key)
    try {
      const tree = this.#tree.value
      return tree !== undefined && hasEntry(this.#connection.contents, tree, output, this.#clock)
    } finally {
      this.#scratch.giveBack(output)
    }
  }

  put(key: K, value: V, options?: PutOptions): void
  put(key: K, value: V): void {
    const ttlMs = arguments.length > 2 ? timeToLive(arguments) : NEVER
    this.putUntil(key, value, ttlMs === NEVER ? NEVER : this.#clock.now() + ttlMs)
  }

  /** `expiry` is in milliseconds since 1970, or `NEVER`. */
  putUntil(key: K, value: V, expiry: number): void {
    this.#connection.checkWritable()
    if (this.#connection.needsTurn) return this.#connection.inTurn(() => this.putUntil(key, value, expiry))
    const accepted = this.#values.encode(value)
    const valueOutput = this.#scratch.take()
    let keyOutput: Output | undefined
    try {
      // Getters of the value run here, and may use the store. So its state is looked at afterwards.
      const encoded = layOutValue(accepted, valueOutput)
      const { access } = this.rules
      if (access === 'read-only' || (access === 'append-only' && this.has(key))) throw this.#refusal()
      if (access === 'append-only' && expiry !== NEVER) throw this.#refusal(', so no entry may expire')
      keyOutput = this.#layOut(key)
      this.#store(keyOutput, encoded, expiry === NEVER ? NEVER : Math.max(1, Math.min(Math.ceil(expiry), LAST_EXPIRY)))
    } finally {
      if (keyOutput !== undefined) this.#scratch.giveBack(keyOutput)
      this.#scratch.giveBack(valueOutput)
    }
  }

  #store(key: Output, value: Encoded, expiry: number): void {
    const { transactions } = this.#connection
    const tree = this.#tree.value
    const isFirstExpiry = expiry !== NEVER && !this.#purger.hasExpiries
    // One operation is atomic by itself.
    if (tree !== undefined && transactions.inTransaction && !isFirstExpiry) return this.#add(tree, key, value, expiry)
    transactions.run(() => {
      const directory = this.rules.versioned ? VERSIONED : UNVERSIONED
      transactions.noteAddition()
      if (isFirstExpiry) setHasExpiries(transactions)
      this.#add(tree ?? this.#collections.create(this.#name as string, directory), key, value, expiry)
    })
  }

  #add(tree: Tree, key: Output, value: Encoded, expiry: number): void {
    this.#purger.notePut(key.length + value.length)
    addPut(this.#connection.transactions, this.#scratch, tree, key, value, expiry)
  }

  delete(key: K): boolean {
    refuseOptions(arguments, 1, 'delete')
    const { transactions } = this.#connection
    this.#connection.checkWritable()
    if (this.#connection.needsTurn) return this.#connection.inTurn(() => this.delete(key))
    const tree = this.#treeToShrink()
    const output = this.#layOut(key)
    try {
      const { contents } = this.#connection
      // An expired entry is deleted too. It would otherwise come back if the clock were set back.
      if (tree === undefined || !hasEntry(contents, tree, output, NO_TIME)) return false
      const wasLive = !this.#purger.hasExpiries || hasEntry(contents, tree, output, this.#clock)
      if (transactions.inTransaction) transactions.add(DELETE, tree.nodes, output, NO_BYTES)
      else transactions.run(() => transactions.add(DELETE, tree.nodes, output, NO_BYTES), DELETES)
      return wasLive
    } finally {
      this.#scratch.giveBack(output)
    }
  }

  count(range: RangeOptions<K> = {}): number {
    refuseOptions(arguments, 1, 'count')
    const { bounds, limit } = parseRange(range, this.#keys)
    return this.#connection.readTogether(() => {
      if (!this.#connection.readOnly) this.#connection.transactions.mergeIfInTheWay()
      const tree = this.#tree.value
      return tree === undefined
        ? 0
        : Math.min(limit, countEntries(this.#connection.contents, tree, bounds, this.#clock))
    })
  }

  clear(range?: RangeOptions<K>): void
  clear(): void {
    this.#connection.checkOpen()
    const { transactions } = this.#connection
    const range = parseRange(rangeToClear(arguments, this.#keys), this.#keys)
    this.#connection.checkWritable()
    this.#connection.inTurn(() => {
      const tree = this.#treeToShrink()
      if (tree === undefined || range.limit === 0) return
      const bounds = this.#boundsOf(tree, range)
      const isWhole = bounds.lower.length === 0 && bounds.upper === undefined
      if (isWhole) transactions.run(() => this.#collections.remove(this.#name, tree), { kind: 'upkeep' })
      else transactions.run(() => clearRange(transactions, tree, bounds), DELETES)
    })
  }

  /** Bounds that have the same keys as a range with its limit. */
  #boundsOf(tree: Tree, { bounds, reverse, limit }: ParsedRange): Bounds {
    if (limit === Infinity) return bounds
    const cursor = new EntryCursor(tree, bounds, reverse, this.#clock)
    try {
      for (let left = limit; left > 0; left--) if (!cursor.next(this.#connection.contents)) return bounds
      const { lower, upper } = cursor.remaining
      return reverse ? { lower: upper as Uint8Array, upper: bounds.upper } : { lower: bounds.lower, upper: lower }
    } finally {
      cursor.erase()
    }
  }

  watch(bounds: KeyBounds<K>, listener: (keys: K[]) => unknown): () => void {
    refuseOptions(arguments, 2, 'watch')
    checkOptions(bounds, BOUND_NAMES, 'bounds')
    checkFunction(listener, 'listener')
    const keys = this.#keys
    return this.#watchers.add({ collection: this.#name, bounds: parseRange(bounds, keys).bounds, keys, listener })
  }

  #treeToShrink(): Tree | undefined {
    if (this.rules.access !== 'writable') throw this.#refusal()
    return this.#tree.value
  }

  #refusal(consequence: string = ''): PagesealError {
    const advice = 'lift the rule with setRules first'
    return new PagesealError('PROTECTED', `The collection is ${this.rules.access}${consequence}; ${advice}`)
  }

  range(options: RangeOptions<K> = {}): RangeIterator<[key: K, value: V]> {
    refuseOptions(arguments, 1, 'range')
    return this.#scan(options, (cursor) => [cursor.key(this.#keys), cursor.value(this.#values)])
  }

  rangeKeys(options: RangeOptions<K> = {}): RangeIterator<K> {
    refuseOptions(arguments, 1, 'rangeKeys')
    return this.#scan(options, (cursor) => cursor.key(this.#keys))
  }

  /** As `range`, with each entry's expiry as `putUntil` takes it. */
  rangeWithExpiries(options: RangeOptions<K>): RangeIterator<[key: K, expiry: number, value: V]> {
    return this.#scan(options, (cursor) => [cursor.key(this.#keys), cursor.expiry, cursor.value(this.#values)])
  }

  /** As `rangeKeys`, but with the expired entries that are still stored, which `delete` removes. */
  rangeStoredKeys(options: RangeOptions<K>): RangeIterator<[key: K, isExpired: boolean]> {
    return this.#scan(options, (cursor) => [cursor.key(this.#keys), cursor.expiry <= this.#clock.now()], NO_TIME)
  }

  #scan<T>(options: RangeOptions<K>, read: (cursor: EntryCursor) => T, clock: Clock = this.#clock): RangeIterator<T> {
    const connection = this.#connection
    const { bounds, reverse, limit } = parseRange(options, this.#keys)
    connection.beginRead()
    const tree = this.#tree.value
    if (tree === undefined) return new Scan(undefined, limit, read)
    const cursor = new EntryCursor(tree, bounds, reverse, clock)
    return new Scan({ cursor, source: connection.read(cursor), checkOpen: () => connection.checkOpen() }, limit, read)
  }

  async transactionAsync<T>(callback: () => T): Promise<T> {
    refuseOptions(arguments, 1, 'transactionAsync')
    return this.#connection.transactionAsync(callback)
  }

  transaction<T>(callback: () => T): T {
    refuseOptions(arguments, 1, 'transaction')
    return this.#connection.transaction(callback)
  }

  setRules(rules: Partial<CollectionRules>, options: AdminOptions = {}): void {
    refuseOptions(arguments, 2, 'setRules')
    checkOptions(rules, ['access', 'versioned'], 'rules')
    checkOptions(options, ['admin'])
    const name = this.#name
    checkChoice(rules.access ?? 'writable', 'access', ACCESSES)
    const isVersioned = checkBoolean(rules.versioned ?? true, 'versioned')
    if (name === null && !isVersioned)
      throw new RangeError("The store's own keys are always versioned; use a collection")
    this.#connection.changeRules('setRules', (fileRules) => {
      const old = this.rules
      const access = rules.access ?? old.access
      const versioned = rules.versioned ?? old.versioned
      const loosens = ACCESSES.indexOf(access) < ACCESSES.indexOf(old.access) || (old.versioned && !versioned)
      if (loosens) checkAdmin(fileRules, options, 'lift a rule')
      if (access !== 'writable' && old.access === 'writable' && this.#purger.hasExpiries) this.#refuseExpiries(access)
      const tree = versioned === old.versioned ? undefined : this.#tree.value
      if (tree !== undefined) this.#collections.move(name as string, tree, versioned ? VERSIONED : UNVERSIONED)
      const others = fileRules.collections?.filter((entry) => entry.name !== name) ?? []
      const isDefault = access === NO_RULES.access && versioned
      return { ...fileRules, collections: isDefault ? others : [...others, { name, access, versioned }] }
    })
  }

  /** An entry that expires would leave the collection after all, and its key could be given another value. */
  #refuseExpiries(access: string): void {
    for (const expiry of this.#scan({}, (cursor) => cursor.expiry)) {
      if (expiry === NEVER) continue
      const advice = 'delete those, or put them again without ttlMs'
      throw new PagesealError('PROTECTED', `A collection with entries that expire cannot be made ${access}; ${advice}`)
    }
  }
}
