import { checkBoolean, checkInteger, checkOptions } from '../base/arguments.js'
import type { View } from '../pagemap/view.js'
import type { Bounds, Cursor } from './btree/cursor.js'
import type { KeyCodec } from './encoding/codecs.js'
import { copyOut } from './encoding/input.js'

/** Every bound that is given applies. Keys sort by their bytes. */
export interface RangeOptions<K = string> {
  gt?: K
  gte?: K
  lt?: K
  lte?: K
  prefix?: K
  reverse?: boolean
  limit?: number
}

/** Shows the state at its start. Leaving a `for...of` loop ends it; one that is just dropped ends when collected. */
export interface RangeIterator<T> extends IterableIterator<T>, Disposable {
  return(): IteratorResult<T>
}

const ALL_KEYS: Bounds = { lower: new Uint8Array(0), upper: undefined }

/** @internal */
export function parseRange<K>(
  options: RangeOptions<K>,
  keys: KeyCodec<K>,
): { bounds: Bounds; reverse: boolean; limit: number } {
  checkOptions(options, ['gt', 'gte', 'lt', 'lte', 'prefix', 'reverse', 'limit'])
  const { reverse = false, limit = Infinity } = options
  let { lower, upper } = ALL_KEYS
  for (const name of ['gt', 'gte', 'lt', 'lte', 'prefix'] as const) {
    const bound = options[name]
    if (bound === undefined) continue
    const data = keys.encode(bound, name)
    const length = Buffer.byteLength(data)
    // The first key after another is that key and a zero.
    const key = Buffer.alloc(name === 'gt' || name === 'lte' ? length + 1 : length)
    if (typeof data === 'string') key.write(data)
    else key.set(data)
    const end = name === 'prefix' ? pastPrefix(key) : name === 'lt' || name === 'lte' ? key : undefined
    if (name !== 'lt' && name !== 'lte' && Buffer.compare(key, lower) > 0) lower = key
    if (end !== undefined && (upper === undefined || Buffer.compare(end, upper) < 0)) upper = end
  }
  return {
    bounds: { lower, upper },
    reverse: checkBoolean(reverse, 'reverse'),
    limit: limit === Infinity ? limit : checkInteger(limit, 'limit', 0),
  }
}

/** The first key after all that start with the prefix, if there is one. */
function pastPrefix(prefix: Uint8Array): Uint8Array | undefined {
  const end = copyOut(prefix, 0, prefix.findLastIndex((byte) => byte !== 0xff) + 1)
  if (end.length === 0) return undefined
  end[end.length - 1]++
  return end
}

/** @internal Gives an iterator the view that it began with, until `end`. */
export interface Lease {
  /** Throws once the handle is closed. */
  view(): View
  end(): void
}

/** @internal */
export class Scan<T> implements RangeIterator<T> {
  readonly #lease: Lease
  readonly #read: (view: View, cell: number) => T
  #cursor: Cursor | undefined
  #left: number
  #ended: boolean = false

  /** `cursor` is undefined for a collection that does not exist. */
  constructor(lease: Lease, cursor: Cursor | undefined, limit: number, read: (view: View, cell: number) => T) {
    this.#lease = lease
    this.#cursor = cursor
    this.#left = limit
    this.#read = read
  }

  next(): IteratorResult<T> {
    if (this.#cursor === undefined || this.#left === 0) return this.return()
    try {
      const view = this.#lease.view()
      const cell = this.#cursor.next(view)
      if (cell < 0) return this.return()
      const value = this.#read(view, cell)
      if (--this.#left === 0) this.return()
      return { done: false, value }
    } catch (error) {
      // As with a generator: a loop that throws does not call `return`.
      this.return()
      throw error
    }
  }

  return(): IteratorResult<T> {
    if (!this.#ended) this.#lease.end()
    this.#ended = true
    this.#cursor = undefined
    return { done: true, value: undefined }
  }

  [Symbol.iterator](): this {
    return this
  }

  [Symbol.dispose](): void {
    this.return()
  }
}

// Where the runtime has iterator helpers such as `map` and `toArray`, a scan has them too.
Object.setPrototypeOf(Scan.prototype, Object.getPrototypeOf(Object.getPrototypeOf([][Symbol.iterator]())) as object)
