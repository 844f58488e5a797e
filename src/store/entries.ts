// Reads a collection's entries: those of the operations that wait to be merged, and below them those of its B+tree.
import { copyBytes } from '../base/bytes.js'
import type { View } from '../pagemap/view.js'
import { ABSENT, type Contents, IN_PAGES } from '../transactions/buffer/contents.js'
import { type Bounds, OperationCursor } from '../transactions/buffer/cursor.js'
import {
  type Bytes,
  compareKey,
  EXPIRING,
  expiryOfPut,
  isLivePut,
  keyLengthOf,
  keyStart,
  operationEnd,
  valueStart,
} from '../transactions/buffer/operation.js'
import type { Interest } from '../transactions/buffer/readers.js'
import { NONE } from '../transactions/buffer/write-buffer.js'
import type { Clock } from '../transactions/clock.js'
import { Cursor } from './btree/cursor.js'
import { findCell } from './btree/find.js'
import { readKey } from './btree/long-keys.js'
import {
  CELL_HEAD_BYTES,
  EXPIRES,
  expiryOf,
  infoOf,
  isShortened,
  keyLengthOf as cellKeyLengthOf,
  sizeOf,
  TIME_BYTES,
} from './btree/node.js'
import { isExternal, readValue } from './btree/references.js'
import type { Tree } from './btree/tree.js'
import type { Format, KeyCodec, ValueCodec } from './encoding/codecs.js'
import { copyOut } from './encoding/input.js'

const NO_MEMORY = Buffer.alloc(0)

/** Only an entry that can expire makes it read the clock. */
export function isLiveCell(bytes: Uint8Array, cell: number, clock: Clock): boolean {
  return (infoOf(bytes, cell) & EXPIRES) === 0 || expiryOf(bytes, cell) > clock.now()
}

export function readPut<V>(bytes: Buffer, at: number, codec: ValueCodec<V>): V {
  const start = valueStart(bytes, at) + ((bytes[at] & EXPIRING) === 0 ? 0 : TIME_BYTES)
  return codec.decode((bytes[at] & 3) as Format, bytes, start, operationEnd(bytes, at))
}

export function hasEntry(contents: Contents, tree: Tree, { bytes, length }: Bytes, clock: Clock): boolean {
  const at = contents.find(tree.nodes, bytes, 0, length)
  if (at !== IN_PAGES) return at !== ABSENT && isLivePut(contents.found, at, clock)
  const { view } = contents
  const cell = findCell(view, tree, bytes, length)
  return cell >= 0 && isLiveCell(view.frames.bytes, cell, clock)
}

/** Undefined if the key is absent. */
export function readEntry<V>(
  contents: Contents,
  tree: Tree,
  { bytes, length }: Bytes,
  codec: ValueCodec<V>,
  clock: Clock,
): V | undefined {
  const at = contents.find(tree.nodes, bytes, 0, length)
  if (at !== IN_PAGES) {
    return at !== ABSENT && isLivePut(contents.found, at, clock) ? readPut(contents.found, at, codec) : undefined
  }
  const { view } = contents
  const cell = findCell(view, tree, bytes, length)
  if (cell < 0 || !isLiveCell(view.frames.bytes, cell, clock)) return undefined
  return readValue(view, tree, view.frames.bytes, cell, codec)
}

/** Copies of a cell with a long key, and of all of that key. Reading the key may move the frames. */
interface LongCell {
  readonly cell: Buffer
  readonly key: Buffer
}

/**
 * Visits the entries within some bounds in order. It may be given other contents at any step, as long as they have the
 * same entries in what remains: it then finds its place again by the last key.
 */
export class EntryCursor implements Interest {
  private readonly tree: Tree
  private readonly bounds: Bounds
  private readonly reverse: boolean
  private readonly clock: Clock
  private contents: Contents | undefined
  private cells: Cursor | undefined
  /** Undefined once it has nothing left. */
  private operations: OperationCursor | undefined
  /** A copy of the last key, with room for one more byte. */
  private lastKey: Uint8Array = NO_MEMORY
  private lastKeyLength: number = -1
  /** The next cell, or the present one, if its key is long. */
  private long: LongCell | undefined
  private isLongPassed: boolean = false
  // The present entry: a put in a write buffer, or a cell.
  private bytes: Buffer = NO_MEMORY
  private at: number = 0
  private isCell: boolean = false
  private keyBytes: Buffer = NO_MEMORY
  private keyFrom: number = 0

  /** It leaves out what has expired by `clock` when it gets there. */
  constructor(tree: Tree, bounds: Bounds, reverse: boolean, clock: Clock) {
    this.tree = tree
    this.bounds = bounds
    this.reverse = reverse
    this.clock = clock
  }

  get map(): number {
    return this.tree.nodes
  }

  get remaining(): Bounds {
    const { bounds, lastKey, lastKeyLength } = this
    if (lastKeyLength < 0) return bounds
    if (this.reverse) return { lower: bounds.lower, upper: lastKey.slice(0, lastKeyLength) }
    // The first key after another is that key and a zero.
    lastKey[lastKeyLength] = 0
    return { lower: lastKey.slice(0, lastKeyLength + 1), upper: bounds.upper }
  }

  private seek(contents: Contents): void {
    const { tree, remaining, reverse } = this
    const operations = new OperationCursor(contents, tree.nodes, remaining, reverse)
    this.operations = operations.at === NONE ? undefined : operations
    this.cells = operations.hidesPages ? undefined : new Cursor(tree, remaining, reverse)
    this.contents = contents
    this.isLongPassed = true
  }

  /** Moves to the next entry, which is good until the next read or change. False at the end. */
  next(contents: Contents): boolean {
    if (contents !== this.contents) this.seek(contents)
    const { view } = contents
    for (;;) {
      const { cells, operations, clock } = this
      let cell = cells === undefined ? -1 : cells.peek(view)
      let { bytes } = view.frames
      let keyBytes = bytes
      let keyFrom = cell + CELL_HEAD_BYTES
      let keyLength = cell < 0 ? 0 : cellKeyLengthOf(bytes, cell)
      if (cell >= 0 && isShortened(bytes, cell)) {
        const long = this.expand(view, cell)
        bytes = long.cell
        cell = 0
        keyBytes = long.key
        keyFrom = 0
        keyLength = keyBytes.length
      }

      // Negative if the operation comes first.
      let order = operations === undefined ? 1 : -1
      if (operations !== undefined && cell >= 0) {
        order = compareKey(operations.bytes, operations.at, keyBytes, keyFrom, keyLength)
        if (this.reverse) order = -order
      }
      if (order >= 0) {
        if (cell < 0) return false
        cells?.skip()
        this.isLongPassed = true
      }
      if (operations === undefined || order > 0) {
        if (isLiveCell(bytes, cell, clock)) return this.arriveAt(bytes, cell, true, keyBytes, keyFrom, keyLength)
        continue
      }

      const { bytes: buffered, at } = operations
      const isLive = isLivePut(buffered, at, clock)
      if (isLive) operations.advance()
      else operations.skip()
      if (operations.at === NONE) this.operations = undefined
      if (isLive) return this.arriveAt(buffered, at, false, buffered, keyStart(at), keyLengthOf(buffered, at))
    }
  }

  private expand(view: View, at: number): LongCell {
    if (this.long === undefined || this.isLongPassed) {
      this.eraseLong()
      const cell = copyOut(view.frames.bytes, at, at + sizeOf(view.frames.bytes, at))
      this.long = { cell, key: readKey(view, this.tree, cell, 0) }
      this.isLongPassed = false
    }
    return this.long
  }

  private arriveAt(
    bytes: Buffer,
    at: number,
    isCell: boolean,
    keyBytes: Buffer,
    keyFrom: number,
    keyLength: number,
  ): true {
    this.bytes = bytes
    this.at = at
    this.isCell = isCell
    this.keyBytes = keyBytes
    this.keyFrom = keyFrom
    this.lastKeyLength = keyLength
    if (keyLength >= this.lastKey.length) {
      this.lastKey.fill(0)
      this.lastKey = new Uint8Array(2 * keyLength + 1)
    }
    copyBytes(keyBytes, keyFrom, this.lastKey, 0, keyLength)
    return true
  }

  key<K>(codec: KeyCodec<K>): K {
    return codec.decode(this.keyBytes, this.keyFrom, this.keyFrom + this.lastKeyLength)
  }

  /** The key's bytes. Unlike the rest of the entry, they are good until the next step whatever else happens. */
  get rawKey(): Bytes {
    return { bytes: this.lastKey, length: this.lastKeyLength }
  }

  /** `NEVER` if it has none. */
  get expiry(): number {
    return this.isCell ? expiryOf(this.bytes, this.at) : expiryOfPut(this.bytes, this.at)
  }

  /** Whether taking the value would read further pages. */
  get hasExternalValue(): boolean {
    return this.isCell && isExternal(this.bytes, this.at)
  }

  /** All else must be taken first. */
  value<V>(codec: ValueCodec<V>): V {
    const { bytes, at } = this
    return this.isCell
      ? readValue((this.contents as Contents).view, this.tree, bytes, at, codec)
      : readPut(bytes, at, codec)
  }

  private eraseLong(): void {
    this.long?.cell.fill(0)
    this.long?.key.fill(0)
    this.long = undefined
  }

  erase(): void {
    this.lastKey.fill(0)
    this.eraseLong()
  }
}
