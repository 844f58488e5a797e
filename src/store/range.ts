import { checkBoolean, checkInteger, checkOptions } from '../base/arguments.js'
import { ALL_KEYS, type Bounds } from '../transactions/buffer/cursor.js'
import type { Source } from '../transactions/buffer/readers.js'
import type { KeyCodec } from './encoding/codecs.js'
import { copyOut } from './encoding/input.js'
import type { EntryCursor } from './entries.js'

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
