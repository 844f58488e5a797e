import { checkBoolean, checkInteger, checkOptions } from '../base/arguments.js'
import { pastPrefix } from '../base/bytes.js'
import { ALL_KEYS, type Bounds } from '../transactions/buffer/cursor.js'
import type { Source } from '../transactions/buffer/readers.js'
import type { KeyCodec } from './encoding/codecs.js'
import type { EntryCursor } from './entries.js'

/** Every bound that is given applies. Keys sort by their bytes. */
export interface KeyBounds<K = string> {
  gt?: K
  gte?: K
  lt?: K
  lte?: K
  /** With tuple keys it is whole parts. */
  prefix?: K
}

export interface RangeOptions<K = string> extends KeyBounds<K> {
  reverse?: boolean
  limit?: number
}

/** `map`, `toArray` and the like, if the program's `lib` gives them to the iterators of arrays. */
type IteratorHelpers<T> = Omit<ReturnType<T[][typeof Symbol.iterator]>, keyof IterableIterator<T> | keyof Disposable>

/** Shows the state at its start. Leaving a `for...of` loop ends it; one that is just dropped ends when collected. */
export interface RangeIterator<T> extends IterableIterator<T>, IteratorHelpers<T>, Disposable {
  [Symbol.iterator](): RangeIterator<T>
  return(): IteratorResult<T>
}

/** @internal */
export const BOUND_NAMES = ['gt', 'gte', 'lt', 'lte', 'prefix'] as const
/** @internal */
export const RANGE_NAMES: readonly string[] = [...BOUND_NAMES, 'reverse', 'limit']

/** @internal */
export interface ParsedRange {
  readonly bounds: Bounds
  readonly reverse: boolean
  readonly limit: number
}

/** @internal */
export function parseRange<K>(options: RangeOptions<K>, keys: KeyCodec<K>): ParsedRange {
  checkOptions(options, RANGE_NAMES)
  const { reverse = false, limit = Infinity } = options
  let bounds = ALL_KEYS
  for (const name of BOUND_NAMES) {
    const bound = options[name]
    if (bound === undefined) continue
    const data = name === 'prefix' && keys.encodePrefix ? keys.encodePrefix(bound) : keys.encode(bound, name)
    const length = Buffer.byteLength(data)
    // As in `keyAfter`.
    const key = Buffer.alloc(name === 'gt' || name === 'lte' ? length + 1 : length)
    if (typeof data === 'string') key.write(data)
    else key.set(data)
    if (name === 'lt' || name === 'lte') bounds = narrowed(bounds, undefined, key)
    else bounds = narrowed(bounds, key, name === 'prefix' ? pastPrefix(key) : undefined)
  }
  return {
    bounds,
    reverse: checkBoolean(reverse, 'reverse'),
    limit: limit === Infinity ? limit : checkInteger(limit, 'limit', 0),
  }
}

/** @internal The keys that lie within both pairs of bounds. */
export function narrowed(bounds: Bounds, lower: Uint8Array | undefined, upper: Uint8Array | undefined): Bounds {
  const isLower = upper !== undefined && (bounds.upper === undefined || Buffer.compare(upper, bounds.upper) < 0)
  return {
    lower: lower !== undefined && Buffer.compare(lower, bounds.lower) > 0 ? lower : bounds.lower,
    upper: isLower ? upper : bounds.upper,
  }
}

/** @internal The first key after another is that key and a zero. */
export function keyAfter(key: Uint8Array): Uint8Array {
  const after = new Uint8Array(key.length + 1)
  after.set(key)
  return after
}

/** @internal What an iterator reads, until it ends. */
export interface Reading {
  readonly cursor: EntryCursor
  readonly source: Source
  /** Throws once the handle is closed. */
  checkOpen(): void
}

/** @internal */
export class Scan<T> implements RangeIterator<T> {
  readonly #read: (cursor: EntryCursor) => T
  #reading: Reading | undefined
  #left: number

  /** `reading` is undefined for a collection that does not exist. */
  constructor(reading: Reading | undefined, limit: number, read: (cursor: EntryCursor) => T) {
    this.#reading = reading
    this.#left = limit
    this.#read = read
  }

  next(): IteratorResult<T> {
    const reading = this.#reading
    if (reading === undefined || this.#left === 0) return this.return()
    try {
      reading.checkOpen()
      if (!reading.cursor.next(reading.source.contents)) return this.return()
      const value = this.#read(reading.cursor)
      this.#left--
      if (this.#left === 0) this.return()
      return { done: false, value }
    } catch (error) {
      // As with a generator: a loop that throws does not call `return`.
      this.return()
      throw error
    }
  }

  return(): IteratorResult<T> {
    this.#reading?.source.release()
    this.#reading?.cursor.erase()
    this.#reading = undefined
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
