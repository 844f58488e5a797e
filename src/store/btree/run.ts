// A run is some neighbouring leaves that are rewritten together. Their cells, and the new ones, are gathered outside
// the frames and then divided among as few leaves as hold them. So merges leave the leaves nearly full.
import { copyBytes, movedTo, PAGE_BYTES } from '../../base/bytes.js'
import type { LogicalPage } from '../../base/numbers.js'
import type { PageEditor } from '../../pagemap/view.js'
import { countNodes, findCuts, type Sizes } from './cuts.js'
import {
  CELL_HEAD_BYTES,
  cellAt,
  countOf,
  finishNode,
  INLINE_KEY_BYTES,
  keyOf,
  LEAF,
  MAX_CELLS,
  POINTER_BYTES,
  setCellAt,
  sizeOf,
} from './node.js'
import { brokenIndex, type Tree } from './tree.js'

/** A run ends once it has gathered this much. On average it leaves half of a leaf empty. */
export const RUN_BYTES = 96 * PAGE_BYTES

export class Run implements Sizes {
  /** Copies of the old leaves, and the new cells. Adding to it may replace it. */
  bytes: Uint8Array = new Uint8Array(4 * PAGE_BYTES)
  /** By cell, from `from` up to `to`: its size with its pointer. There is room before them for one more leaf's. */
  sizes: Int32Array = new Int32Array(2 * MAX_CELLS)
  from: number = MAX_CELLS
  to: number = MAX_CELLS
  /** The sum of the sizes. */
  cellBytes: number = 0
  /** By cell: where it lies in `bytes`. */
  private starts: Int32Array = new Int32Array(2 * MAX_CELLS)
  private usedBytes: number = PAGE_BYTES
  /** How much of `bytes` has been used since it was erased. */
  private dirtyBytes: number = 0

  get gatheredBytes(): number {
    return this.usedBytes - PAGE_BYTES
  }

  get leafCount(): number {
    return countNodes(this)
  }

  clear(): void {
    this.from = MAX_CELLS
    this.to = MAX_CELLS
    this.cellBytes = 0
    this.usedBytes = PAGE_BYTES
  }

  /** Returns the offset of `count` more bytes. */
  extend(count: number): number {
    const at = this.usedBytes
    if (at + count > this.bytes.length) this.bytes = movedTo(new Uint8Array(2 * (at + count)), this.bytes)
    this.usedBytes += count
    this.dirtyBytes = Math.max(this.dirtyBytes, this.usedBytes)
    return at
  }

  /** Copies a leaf, and returns its offset. None of its cells is in the run yet. */
  load(pages: PageEditor, tree: Tree, page: LogicalPage): number {
    const leaf = this.extend(PAGE_BYTES)
    if (!pages.readInto(tree.nodes, page, this.bytes, leaf) || this.bytes[leaf] !== LEAF) throw brokenIndex()
    return leaf
  }

  private makeRoomFor(count: number): void {
    if (this.to + count <= this.starts.length) return
    this.starts = movedTo(new Int32Array(2 * (this.to + count)), this.starts)
    this.sizes = movedTo(new Int32Array(this.starts.length), this.sizes)
  }

  push(cell: number): void {
    const size = sizeOf(this.bytes, cell) + POINTER_BYTES
    this.makeRoomFor(1)
    this.starts[this.to] = cell
    this.sizes[this.to] = size
    this.cellBytes += size
    this.to++
  }

  /** Adds a loaded leaf's cells from one index up to another. */
  pushCells(leaf: number, from: number, to: number): void {
    this.makeRoomFor(to - from)
    this.setCells(this.to, leaf, from, to)
    this.to += to - from
  }

  private setCells(first: number, leaf: number, from: number, to: number): void {
    const { bytes, starts, sizes } = this
    let sum = 0
    for (let index = from, slot = first; index < to; index++, slot++) {
      const cell = cellAt(bytes, leaf, index)
      const size = sizeOf(bytes, cell) + POINTER_BYTES
      starts[slot] = cell
      sizes[slot] = size
      sum += size
    }
    this.cellBytes += sum
  }

  /** Takes in a loaded leaf, before or after the rest, if the run then needs no more than `leafCount` leaves. */
  absorb(leaf: number, isBefore: boolean, leafCount: number): boolean {
    const { from, to, cellBytes } = this
    const count = countOf(this.bytes, leaf)
    if (isBefore) {
      this.from -= count
      this.setCells(this.from, leaf, 0, count)
    } else {
      this.pushCells(leaf, 0, count)
    }
    if (this.leafCount <= leafCount) return true
    this.from = from
    this.to = to
    this.cellBytes = cellBytes
    return false
  }

  /** Where each new leaf's cells start, and then where the last one's end. */
  cut(): number[] {
    return findCuts(this, this.cellBytes)
  }

  /**
   * The shortest key that sorts after the cell before this one, and not after this one. Short ones keep the tree flat.
   */
  separatorBefore(index: number): Uint8Array {
    const low = keyOf(this.bytes, this.starts[index - 1])
    const high = keyOf(this.bytes, this.starts[index])
    let shared = 0
    while (shared < INLINE_KEY_BYTES && shared < low.length && low[shared] === high[shared]) shared++
    if (shared < INLINE_KEY_BYTES) return high.subarray(0, shared + 1)
    // The two keys have one stem: see long-keys.ts.
    const at = this.extend(INLINE_KEY_BYTES + 1)
    this.bytes.copyWithin(at, this.starts[index] + CELL_HEAD_BYTES, this.starts[index] + CELL_HEAD_BYTES + shared)
    this.bytes[at + shared] = 0
    return this.bytes.subarray(at, at + shared + 1)
  }

  /**
   * Fills a page with some of the cells. The leaf is put together at the start of `bytes`, where short copies are
   * cheapest. Cells that lay side by side, as a leaf's mostly do, are copied at once.
   */
  writeLeaf(target: Uint8Array, node: number, from: number, to: number): void {
    const { bytes, starts, sizes } = this
    let heap = PAGE_BYTES
    let copiedFrom = PAGE_BYTES
    for (let index = from; index < to; index++) {
      heap -= sizes[index] - POINTER_BYTES
      setCellAt(bytes, 0, index - from, heap)
      if (index + 1 < to && starts[index + 1] + sizes[index + 1] - POINTER_BYTES === starts[index]) continue
      bytes.copyWithin(heap, starts[index], starts[index] + copiedFrom - heap)
      copiedFrom = heap
    }
    finishNode(bytes, 0, LEAF, to - from, heap)
    copyBytes(bytes, 0, target, node, PAGE_BYTES)
  }

  erase(): void {
    this.bytes.fill(0, 0, this.dirtyBytes)
    this.dirtyBytes = 0
  }
}
