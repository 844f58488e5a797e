import { checkBoolean, checkChoice, checkOptions, refuseOptions } from '../base/arguments.js'
import { PagesealError } from '../base/errors.js'
import type { Connection } from '../handle/connection.js'
import { type AdminOptions, checkAdmin, type CollectionRules } from '../history/rules.js'
import { RULES_MAP, UNVERSIONED, VERSIONED } from '../pagemap/entry.js'
import type { View } from '../pagemap/view.js'
import type { Derived } from '../transactions/derived.js'
import { Cursor } from './btree/cursor.js'
import { CELL_HEAD_BYTES, valueAt } from './btree/node.js'
import { findCell, readValue, type Tree } from './btree/tree.js'
import { type Collections, findTree, NAME_MAPS, OWN_KEYS } from './collections.js'
import { type Encoded, type KeyCodec, layOutKey, layOutValue, type ValueCodec } from './encoding/codecs.js'
import type { Output, Scratch } from './encoding/output.js'
import { type Lease, parseRange, type RangeIterator, type RangeOptions, Scan } from './range.js'

/** Ordered keys and their values. A change outside a transaction is one by itself. */
export interface Collection<V = unknown, K = string> {
  /** Undefined if the key is absent. The result is the caller's, and never changes. */
  get(key: K): V | undefined
  has(key: K): boolean
  put(key: K, value: V): void
  /** Returns whether the key was there. */
  delete(key: K): boolean
  /** Removes every key, in constant time. */
  clear(): void
  range(options?: RangeOptions<K>): RangeIterator<[key: K, value: V]>
  /** Reads no value. */
  rangeKeys(options?: RangeOptions<K>): RangeIterator<K>
  /** The store's own: it spans all collections. */
  transaction<T>(callback: () => T): T
  readonly rules: CollectionRules
  /** Stores rules in the file. Loosening `access`, or leaving snapshots, needs the admin secret if there is one. */
  setRules(rules: Partial<CollectionRules>, options?: AdminOptions): void
}

const ACCESSES = ['writable', 'append-only', 'read-only'] as const
const NO_RULES: CollectionRules = Object.freeze({ access: 'writable', versioned: true })

/** @internal A caller who gives `clear` a name or a prefix does not mean every key. */
export function checkClearArguments(given: IArguments): void {
  refuseOptions(given, 0, 'clear')
  const first: unknown = given[0]
  if (given.length === 1 && (typeof first === 'string' || ArrayBuffer.isView(first))) {
    throw new TypeError('clear takes no name or prefix: it removes every key of the collection that it is called on')
  }
}

/** @internal */
export class Keyspace<V, K> implements Collection<V, K> {
  readonly #connection: Connection
  readonly #collections: Collections
  readonly #scratch: Scratch
  /** Null for the store's own keys. */
  readonly #name: string | null
  readonly #keys: KeyCodec<K>
  readonly #values: ValueCodec<V>
  /** Undefined for a collection that does not exist. */
  readonly #tree: Derived<Tree | undefined>
  readonly #rules: Derived<CollectionRules>

  constructor(
    connection: Connection,
    collections: Collections,
    scratch: Scratch,
    name: string | null,
    keys: KeyCodec<K>,
    values: ValueCodec<V>,
  ) {
    this.#connection = connection
    this.#collections = collections
    this.#scratch = scratch
    this.#name = name
    this.#keys = keys
    this.#values = values
    const { transactions, view } = connection
    this.#tree =
      name === null
        ? transactions.derive([], () => OWN_KEYS)
        : transactions.derive(NAME_MAPS, () => findTree(view, name))
    this.#rules = transactions.derive([RULES_MAP], () => {
      const { access, versioned } = connection.rules.collections?.find((entry) => entry.name === name) ?? NO_RULES
      return Object.freeze({ access, versioned })
    })
  }

  get rules(): CollectionRules {
    this.#connection.checkOpen()
    return this.#rules.value
  }

  /** The key's bytes, in an output that must be given back. */
  #layOut(key: K): Output {
    const data = this.#keys.encode(key, 'key')
    const output = this.#scratch.take()
    layOutKey(data, output)
    return output
  }

  #find(key: K): number {
    this.#connection.checkOpen()
    const output = this.#layOut(key)
    try {
      const tree = this.#tree.value
      return tree === undefined ? -1 : findCell(this.#connection.view, tree, output.bytes, output.length)
    } finally {
      this.#scratch.giveBack(output)
    }
  }

  get(key: K): V | undefined {
    refuseOptions(arguments, 1, 'get')
    const { view } = this.#connection
    const cell = this.#find(key)
    return cell < 0 ? undefined : readValue(view, this.#tree.value as Tree, view.frames.bytes, cell, this.#values)
  }

  has(key: K): boolean {
    refuseOptions(arguments, 1, 'has')
    return this.#find(key) >= 0
  }

  put(key: K, value: V): void {
    refuseOptions(arguments, 2, 'put')
    this.#connection.checkWritable()
    const accepted = this.#values.encode(value)
    const valueOutput = this.#scratch.take()
    let keyOutput: Output | undefined
    try {
      // Getters of the value run here, and may use the store. So its state is looked at afterwards.
      const encoded = layOutValue(accepted, valueOutput)
      const { access } = this.rules
      if (access === 'read-only' || (access === 'append-only' && this.has(key))) throw this.#refusal()
      keyOutput = this.#layOut(key)
      this.#store(keyOutput, encoded)
    } finally {
      if (keyOutput !== undefined) this.#scratch.giveBack(keyOutput)
      this.#scratch.giveBack(valueOutput)
    }
  }

  #store({ bytes: keyBytes, length: keyLength }: Output, value: Encoded): void {
    const { transactions } = this.#connection
    const { editor } = this.#collections
    const tree = this.#tree.value
    transactions.noteAddition()
    if (tree !== undefined && transactions.takesLoneEdits && editor.tryPut(tree, keyBytes, keyLength, value)) {
      return transactions.endLoneEdit()
    }
    transactions.run(() => {
      const directory = this.rules.versioned ? VERSIONED : UNVERSIONED
      editor.put(tree ?? this.#collections.create(this.#name as string, directory), keyBytes, keyLength, value)
    })
  }

  delete(key: K): boolean {
    refuseOptions(arguments, 1, 'delete')
    const tree = this.#treeToShrink()
    const output = this.#layOut(key)
    try {
      return tree !== undefined && this.#remove(tree, output)
    } finally {
      this.#scratch.giveBack(output)
    }
  }

  #remove(tree: Tree, { bytes: keyBytes, length: keyLength }: Output): boolean {
    const { transactions } = this.#connection
    const { editor } = this.#collections
    const deleted = transactions.inTransaction ? editor.tryDelete(tree, keyBytes, keyLength) : undefined
    return deleted ?? transactions.run(() => editor.delete(tree, keyBytes, keyLength), { onlyRemoves: true })
  }

  clear(): void {
    this.#connection.checkOpen()
    checkClearArguments(arguments)
    const tree = this.#treeToShrink()
    if (tree === undefined) return
    this.#connection.transactions.run(() => this.#collections.remove(this.#name, tree), { onlyRemoves: true })
  }

  #treeToShrink(): Tree | undefined {
    this.#connection.checkWritable()
    if (this.rules.access !== 'writable') throw this.#refusal()
    return this.#tree.value
  }

  #refusal(): PagesealError {
    return new PagesealError('PROTECTED', `The collection is ${this.rules.access}; lift the rule with setRules first`)
  }

  range(options: RangeOptions<K> = {}): RangeIterator<[key: K, value: V]> {
    refuseOptions(arguments, 1, 'range')
    return this.#scan(options, (tree) => (view, cell) => {
      const { bytes } = view.frames
      const key = this.#keys.decode(bytes, cell + CELL_HEAD_BYTES, valueAt(bytes, cell))
      return [key, readValue(view, tree, bytes, cell, this.#values)]
    })
  }

  rangeKeys(options: RangeOptions<K> = {}): RangeIterator<K> {
    refuseOptions(arguments, 1, 'rangeKeys')
    return this.#scan(options, () => ({ frames: { bytes } }, cell) => {
      return this.#keys.decode(bytes, cell + CELL_HEAD_BYTES, valueAt(bytes, cell))
    })
  }

  #scan<T>(options: RangeOptions<K>, reader: (tree: Tree) => (view: View, cell: number) => T): RangeIterator<T> {
    const { bounds, reverse, limit } = parseRange(options, this.#keys)
    this.#connection.checkOpen()
    const tree = this.#tree.value
    return new Scan(lease(this.#connection), tree && new Cursor(tree, bounds, reverse), limit, reader(tree as Tree))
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
    const old = this.rules
    const access = checkChoice(rules.access ?? old.access, 'access', ACCESSES)
    const versioned = checkBoolean(rules.versioned ?? old.versioned, 'versioned')
    if (name === null && !versioned) throw new RangeError("The store's own keys are always versioned; use a collection")
    this.#connection.changeRules('setRules', (fileRules) => {
      const loosens = ACCESSES.indexOf(access) < ACCESSES.indexOf(old.access) || (old.versioned && !versioned)
      if (loosens) checkAdmin(fileRules, options, 'lift a rule')
      const tree = versioned === old.versioned ? undefined : this.#tree.value
      if (tree !== undefined) this.#collections.move(name as string, tree, versioned ? VERSIONED : UNVERSIONED)
      const others = fileRules.collections?.filter((entry) => entry.name !== name) ?? []
      const isDefault = access === NO_RULES.access && versioned
      return { ...fileRules, collections: isDefault ? others : [...others, { name, access, versioned }] }
    })
  }
}

/** What the handle shows now, for as long as an iterator needs it. */
function lease(connection: Connection): Lease {
  // What a read-only handle shows never changes.
  const readPoint = connection.readOnly ? undefined : connection.transactions.enterReadPoint()
  return {
    view() {
      connection.checkOpen()
      return readPoint === undefined ? connection.view : readPoint.view
    },
    end: () => readPoint?.leave(),
  }
}
