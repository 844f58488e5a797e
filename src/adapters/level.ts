import { type AbstractClearOptions, type AbstractDatabaseOptions, AbstractLevel } from 'abstract-level'
import { checkObject, refuseOptions } from '../base/arguments.js'
import { hasCode, PagesealError } from '../base/errors.js'
import { takeSecret } from '../luks/secrets/secret.js'
import { checkTarget, MEMORY, type Target } from '../scm/media/open-device.js'
import type { Collection } from '../store/collection.js'
import { openStore, type Store } from '../store/store.js'
import type { TransactionalOptions } from '../transactions/open.js'
import { throwTranslated, translating } from './level-errors.js'
import { type IteratorOptions, LevelIterator } from './level-iterator.js'
import { refuseForeignBounds, splitOptions } from './level-options.js'
import { LevelSnapshot } from './level-snapshot.js'
import { copyBounds, copyOf, type Data, type Formats, type LevelRange, LevelView } from './level-view.js'
import { paced, pauseAfter } from './pause.js'

export interface PagesealLevelOptions<K = string, V = string>
  extends AbstractDatabaseOptions<K, V>, Omit<TransactionalOptions, 'create'> {}

type ReadOptions = Formats & { readonly snapshot?: unknown }
type WriteOptions = { readonly sync?: boolean }
type Operation = { type: 'put'; key: Data; value: Data } | { type: 'del'; key: Data }

const MANIFEST = {
  encodings: { utf8: true, buffer: true, view: true },
  implicitSnapshots: true,
  explicitSnapshots: true,
  has: true,
  getSync: true,
  createIfMissing: true,
  errorIfExists: true,
}

function copyOperation(operation: Operation): Operation {
  const key = copyOf(operation.key)
  return operation.type === 'put' ? { type: 'put', key, value: copyOf(operation.value) } : { type: 'del', key }
}

/** An abstract-level database in one encrypted file. */
export class PagesealLevel<K = string, V = string> extends AbstractLevel<Buffer | Uint8Array | string, K, V> {
  readonly #target: Target
  /** Has our copy of the secret, which a closed database needs to open again. */
  readonly #options: TransactionalOptions
  #live: LevelView | undefined

  constructor(location: Target, options: PagesealLevelOptions<K, V>) {
    // The base class shows its options to hooks, so it is given none of the store's.
    const { forStore, forLevel } = splitOptions(options ?? {})
    refuseOptions(arguments, 2, 'PagesealLevel')
    const target = checkTarget(location)
    const secret = takeSecret({ passphrase: forStore.passphrase, key: forStore.key })
    super({ ...MANIFEST, permanence: target !== MEMORY }, forLevel)
    this.#target = target
    this.#options = { ...forStore, ...secret }
  }

  /** The open store, for `backup`, `verify`, `compact`, `keys` and the like. Closing it is the database's job. */
  get store(): Store {
    return this.#view().store
  }

  /** abstract-level drops a range that is no object, and a limit that is no number, and then clears every key. */
  override async clear<Key = K>(options?: AbstractClearOptions<Key>): Promise<void> {
    checkObject(options ?? {})
    if (typeof (options?.limit ?? 0) !== 'number') throw new TypeError('limit must be a number')
    return super.clear(options as AbstractClearOptions<Key>)
  }

  #view(snapshot?: unknown): LevelView {
    if (this.#live !== undefined) return LevelSnapshot.viewOf(snapshot, this.#live)
    throw Object.assign(new Error('Database is not open'), { code: 'LEVEL_DATABASE_NOT_OPEN' })
  }

  /** @internal */
  async _open(options: { createIfMissing: boolean; errorIfExists: boolean }): Promise<void> {
    const { forStore } = splitOptions(options)
    const hasSecret = 'passphrase' in forStore || 'key' in forStore
    const settings = { ...this.#options, ...(hasSecret && { passphrase: undefined, key: undefined }), ...forStore }
    const create = options.createIfMissing && settings.create !== false
    this.#live = new LevelView(await this.#open(settings, create, options.errorIfExists).catch(throwTranslated))
  }

  async #open(settings: TransactionalOptions, create: boolean, mustBeNew: boolean): Promise<Store> {
    // Only an open can tell a store from the remains of a creation that never finished.
    const existing = await openStore(this.#target, { ...settings, create: false }).catch((error: unknown) => {
      if (!hasCode(error, 'NOT_FOUND')) throw error
    })
    if (existing !== undefined) {
      if (!mustBeNew) return existing
      await existing.close()
      throw new Error('The database exists already, and errorIfExists is set')
    }
    if (create) return openStore(this.#target, settings)
    throw new PagesealError('NOT_FOUND', 'The database does not exist, and createIfMissing or create is false')
  }

  /** @internal */
  async _close(): Promise<void> {
    // A store that fails to close has still let go of its file, so the next attempt succeeds.
    const live = this.#live
    this.#live = undefined
    await live?.store.close().catch(throwTranslated)
  }

  /** @internal */
  _getSync(key: Data, options: ReadOptions): Data | undefined {
    return translating(() => this.#view(options.snapshot).entries(options).get(key))
  }

  /** @internal */
  async _get(key: Data, options: ReadOptions): Promise<Data | undefined> {
    const value = this._getSync(key, options)
    return paced(value, 1, value?.length)
  }

  /** @internal */
  async _getMany(keys: Data[], options: ReadOptions): Promise<(Data | undefined)[]> {
    return this.#readEach(keys, options, (entries, key) => entries.get(key))
  }

  /** @internal */
  async _has(key: Data, options: ReadOptions): Promise<boolean> {
    const isThere = translating(() => this.#view(options.snapshot).entries().has(key))
    return paced(isThere, 1)
  }

  /** @internal */
  async _hasMany(keys: Data[], options: ReadOptions): Promise<boolean[]> {
    return this.#readEach(keys, options, (entries, key) => entries.has(key))
  }

  /** All the reads see one state. */
  #readEach<T>(
    keys: Data[],
    options: ReadOptions,
    read: (entries: Collection<Data, Data>, key: Data) => T,
  ): T[] | Promise<T[]> {
    const view = this.#view(options.snapshot)
    const entries = view.entries(options)
    const results = translating(() => view.store.read(() => keys.map((key) => read(entries, key))))
    return paced(results, keys.length)
  }

  /** @internal */
  _put(key: Data, value: Data, options: WriteOptions): Promise<void> {
    return this._batch([{ type: 'put', key, value }], options)
  }

  /** @internal */
  _del(key: Data, options: WriteOptions): Promise<void> {
    return this._batch([{ type: 'del', key }], options)
  }

  /** @internal */
  _batch(operations: Operation[], options: WriteOptions): Promise<void> {
    let hasRun = false
    const written = this.#write(options, operations.length, (live) => {
      hasRun = true
      const entries = live.entries()
      for (const operation of operations) {
        if (operation.type === 'put') entries.put(operation.key, operation.value)
        else entries.delete(operation.key)
      }
    })
    // The caller may reuse its buffers while the write waits for its turn.
    if (!hasRun) operations = operations.map(copyOperation)
    return written
  }

  /** @internal */
  async _clear(options: LevelRange & ReadOptions & WriteOptions & { limit: number }): Promise<void> {
    refuseForeignBounds(options)
    // By the time of the turn the database may be closing, and the caller may have reused its buffers.
    const source = this.#view(options.snapshot)
    const range = { ...copyBounds(options), limit: options.limit < 0 ? Infinity : options.limit }
    return this.#write(options, 1, (live) => {
      const entries = live.entries()
      if (source === live) return entries.clear(range)
      // Keys that were added after the snapshot stay.
      for (const key of source.entries().rangeKeys(range)) entries.delete(key)
    })
  }

  /**
   * `change` is one transaction. It runs at once, unless a shared store has to wait for its turn, which it does off the
   * event loop. Writes keep their order, and those that wait together share a sync.
   */
  async #write(options: WriteOptions, entryCount: number, change: (live: LevelView) => void): Promise<void> {
    const live = this.#view()
    await live.store.write(() => change(live), Boolean(options.sync)).catch(throwTranslated)
    await pauseAfter(entryCount)
  }

  /** @internal */
  _iterator(options: IteratorOptions & ReadOptions): LevelIterator {
    const view = this.#view(options.snapshot)
    const isLive = view === this.#live
    return new LevelIterator(this, options, isLive ? translating(() => view.freeze()) : view, isLive)
  }

  /** @internal */
  _keys(options: ReadOptions): unknown {
    return this.#defaultIterator('_keys', options)
  }

  /** @internal */
  _values(options: ReadOptions): unknown {
    return this.#defaultIterator('_values', options)
  }

  /**
   * Checks the snapshot first. The base class registers such an iterator before it calls `_iterator`, and if that
   * throws, the database can never close.
   */
  #defaultIterator(method: '_keys' | '_values', options: ReadOptions): unknown {
    this.#view(options.snapshot)
    return Reflect.get(AbstractLevel.prototype, method).call(this, options)
  }

  /** @internal */
  _snapshot(options: object): LevelSnapshot {
    return translating(() => new LevelSnapshot(options, this.#view()))
  }
}
