// Reads a collection's entries: those of the operations that wait to be merged, and below them those of its B+tree.
import { copyBytes } from '../base/bytes.js'
import { ABSENT, type Contents, IN_PAGES } from '../transactions/buffer/contents.js'
import { type Bounds, OperationCursor } from '../transactions/buffer/cursor.js'
import {
  type Bytes,
  compareKey,
  isPut,
  keyStart,
  kindOf,
  operationEnd,
  valueStart,
} from '../transactions/buffer/operation.js'
import type { Interest } from '../transactions/buffer/readers.js'
import { NONE } from '../transactions/buffer/write-buffer.js'
import { Cursor } from './btree/cursor.js'
import { CELL_HEAD_BYTES, valueAt } from './btree/node.js'
import { findCell, readValue, type Tree } from './btree/tree.js'
import type { Format, KeyCodec, ValueCodec } from './encoding/codecs.js'

const NO_MEMORY = Buffer.alloc(0)

export function readPut<V>(bytes: Buffer, at: number, codec: ValueCodec<V>): V {
  return codec.decode(kindOf(bytes, at) as Format, bytes, valueStart(bytes, at), operationEnd(bytes, at))
}

export function hasEntry(contents: Contents, tree: Tree, { bytes, length }: Bytes): boolean {
  const at = contents.find(tree.nodes, bytes, 0, length)
  return at === IN_PAGES ? findCell(contents.view, tree, bytes, length) >= 0 : at !== ABSENT
}

/** Undefined if the key is absent. */
export function readEntry<V>(
  contents: Contents,
  tree: Tree,
  { bytes, length }: Bytes,
  codec: ValueCodec<V>,
): V | undefined {
  const at = contents.find(tree.nodes, bytes, 0, length)
  if (at !== IN_PAGES) return at === ABSENT ? undefined : readPut(contents.found, at, codec)
  const { view } = contents
  const cell = findCell(view, tree, bytes, length)
  return cell < 0 ? undefined : readValue(view, tree, view.frames.bytes, cell, codec)
}

/**
 * Visits the entries within some bounds in order. It may be given other contents at any step, as long as they have the
 * same entries in what remains: it then finds its place again by the last key.
 */
export class EntryCursor implements Interest {
  private readonly tree: Tree
  private readonly bounds: Bounds
  private readonly reverse: boolean
  private contents: Contents | undefined
  private cells: Cursor | undefined
  /** Undefined once it has nothing left. */
  private operations: OperationCursor | undefined
  /** A copy of the last key, with room for one more byte. */
  private lastKey: Uint8Array = NO_MEMORY
  private lastKeyLength: number = -1
  // The present entry: a put in a write buffer, or a cell in the frames.
  private bytes: Buffer = NO_MEMORY
  private at: number = 0
  private isCell: boolean = false

  constructor(tree: Tree, bounds: Bounds, reverse: boolean) {
    this.tree = tree
    this.bounds = bounds
    this.reverse = reverse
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
  }

  /** Moves to the next entry, which is good until the next read or change. False at the end. */
  next(contents: Contents): boolean {
    if (contents !== this.contents) this.seek(contents)
    const { view } = contents
    for (;;) {
      const { cells, operations } = this
      const cell = cells === undefined ? -1 : cells.peek(view)
      const { bytes } = view.frames
      const start = cell + CELL_HEAD_BYTES
      // Negative if the operation comes first.
      let order = operations === undefined ? 1 : -1
      if (operations !== undefined && cell >= 0) {
        order = compareKey(operations.bytes, operations.at, bytes, start, valueAt(bytes, cell) - start)
        if (this.reverse) order = -order
      }
      if (order >= 0) {
        if (cell < 0) return false
        cells?.skip()
      }
      if (operations === undefined || order > 0) return this.arriveAt(bytes, cell, true, start, valueAt(bytes, cell))

      const { bytes: buffered, at } = operations
      if (isPut(buffered, at)) operations.advance()
      else operations.skip()
      if (operations.at === NONE) this.operations = undefined
      if (isPut(buffered, at)) return this.arriveAt(buffered, at, false, keyStart(at), valueStart(buffered, at))
    }
  }

  private arriveAt(bytes: Buffer, at: number, isCell: boolean, keyFrom: number, keyTo: number): true {
    this.bytes = bytes
    this.at = at
    this.isCell = isCell
    this.lastKeyLength = keyTo - keyFrom
    if (this.lastKeyLength >= this.lastKey.length) {
      this.erase()
      this.lastKey = new Uint8Array(2 * this.lastKeyLength + 1)
    }
    copyBytes(bytes, keyFrom, this.lastKey, 0, this.lastKeyLength)
    return true
  }

  key<K>(codec: KeyCodec<K>): K {
    const start = this.isCell ? this.at + CELL_HEAD_BYTES : keyStart(this.at)
    return codec.decode(this.bytes, start, start + this.lastKeyLength)
  }

  /** The key must be taken first. */
  value<V>(codec: ValueCodec<V>): V {
    const { bytes, at } = this
    return this.isCell
      ? readValue((this.contents as Contents).view, this.tree, bytes, at, codec)
      : readPut(bytes, at, codec)
  }

  erase(): void {
    this.lastKey.fill(0)
  }
}
