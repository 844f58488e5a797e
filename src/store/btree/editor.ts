// Changes to a B+tree. A frame's offset is good only until the next read or edit, so a step that involves several
// nodes works on copies of their cells.
import { PAGE_BYTES, writeUint32 } from '../../base/bytes.js'
import { unlessDamaged } from '../../base/errors.js'
import type { FrameOffset, LogicalPage } from '../../base/numbers.js'
import { writePages } from '../../pagemap/bytes-io.js'
import type { PageEditor } from '../../pagemap/view.js'
import type { Encoded } from '../encoding/codecs.js'
import {
  BRANCH,
  branchCell,
  type Cell,
  CELL_HEAD_BYTES,
  cellAt,
  cellsOf,
  childAt,
  countOf,
  EXTERNAL,
  FORMAT_SHIFT,
  infoOf,
  keyOf,
  LEAF,
  MAX_CELL_BYTES,
  NODE_BYTES,
  openCell,
  PAGE_NUMBER_BYTES,
  POINTER_BYTES,
  REFERENCE_BYTES,
  rekeyed,
  removeCell,
  search,
  sizeOf,
  usedBytes,
  writeCell,
  writeNode,
  writePageNumber,
} from './node.js'
import { checkDepth, extentOf, readNode, TOP_NODE, type Tree } from './tree.js'

/** A node this empty joins a neighbour, if together they leave some room. */
const THIN_BYTES = NODE_BYTES * 0.4
const JOINED_BYTES = NODE_BYTES * 0.9

const NO_KEY: Uint8Array = new Uint8Array(0)

const bytesOf = (cells: readonly Cell[]): number => cells.reduce((sum, cell) => sum + cell.length + POINTER_BYTES, 0)

/**
 * `tryPut` and `tryDelete` change one page or nothing, so they are atomic by themselves. `put` and `delete` handle
 * every case, and need a transaction around them.
 */
export class Editor {
  private readonly pages: PageEditor
  private readonly scratch: Uint8Array[] = [0, 1, 2].map(() => new Uint8Array(PAGE_BYTES))
  // The nodes of the last descent from the top down, and the cell taken in each. For the leaf that is `search`'s result.
  private readonly path: LogicalPage[] = []
  private readonly indexes: number[] = []
  private leafLevel: number = 0
  /** The key of the last descent sorts after every key in the tree. */
  private appending: boolean = false

  constructor(pages: PageEditor) {
    this.pages = pages
  }

  /** Returns the offset of the key's leaf, or -1 in an empty tree. */
  private descend(tree: Tree, key: Uint8Array, keyLength: number): FrameOffset {
    const { pages, path, indexes } = this
    this.appending = true
    for (let level = 0, page = TOP_NODE; ; checkDepth(++level)) {
      const node = readNode(pages, tree, page)
      if (node < 0) return node
      const { bytes } = pages.frames
      const index = search(bytes, node, key, keyLength)
      this.appending &&= ~index === countOf(bytes, node)
      path[level] = page
      if (bytes[node] === LEAF) {
        indexes[level] = index
        this.leafLevel = level
        return node
      }
      indexes[level] = index >= 0 ? index : ~index - 1
      page = childAt(bytes, node, indexes[level])
    }
  }

  tryPut(tree: Tree, key: Uint8Array, keyLength: number, value: Encoded): boolean {
    const { pages } = this
    const size = CELL_HEAD_BYTES + keyLength + value.length
    let node = size <= MAX_CELL_BYTES ? this.descend(tree, key, keyLength) : -1
    if (node < 0) return false
    let { bytes } = pages.frames
    const index = this.indexes[this.leafLevel]
    const old = index < 0 ? -1 : cellAt(bytes, node, index)
    const oldSize = old < 0 ? -POINTER_BYTES : sizeOf(bytes, old)
    if (old >= 0 && (infoOf(bytes, old) & EXTERNAL) !== 0) return false
    if (usedBytes(bytes, node) - oldSize + size > NODE_BYTES) return false

    node = pages.edit(tree.nodes, this.path[this.leafLevel])
    bytes = pages.frames.bytes
    if (old >= 0 && oldSize !== size) removeCell(bytes, node, index)
    const cell =
      oldSize === size
        ? cellAt(bytes, node, index)
        : openCell(bytes, node, index < 0 ? ~index : index, size, this.scratch[0])
    writeCell(bytes, cell, key, keyLength, value.length | (value.format << FORMAT_SHIFT), value.bytes)
    return true
  }

  put(tree: Tree, key: Uint8Array, keyLength: number, value: Encoded): void {
    if (this.tryPut(tree, key, keyLength, value)) return
    const cell = this.makeCell(tree, key, keyLength, value)
    const node = this.descend(tree, key, keyLength)
    if (node < 0) return this.write(tree, TOP_NODE, LEAF, [cell])
    const index = this.indexes[this.leafLevel]
    if (index >= 0) this.discardValue(tree, node, index)
    this.insert(tree, this.leafLevel, index < 0 ? ~index : index, index >= 0, cell)
  }

  private makeCell(tree: Tree, key: Uint8Array, keyLength: number, { bytes, length, format }: Encoded): Cell {
    let info = length | (format << FORMAT_SHIFT)
    if (CELL_HEAD_BYTES + keyLength + length > MAX_CELL_BYTES) {
      const first = this.pages.allocate(tree.values, Math.ceil(length / PAGE_BYTES))
      writePages(this.pages, tree.values, first, bytes, length)
      bytes = new Uint8Array(REFERENCE_BYTES)
      writePageNumber(bytes, 0, first)
      writeUint32(bytes, PAGE_NUMBER_BYTES, length)
      info = REFERENCE_BYTES | (format << FORMAT_SHIFT) | EXTERNAL
    }
    writeCell(this.scratch[2], 0, key, keyLength, info, bytes)
    return this.scratch[2].subarray(0, sizeOf(this.scratch[2], 0))
  }

  private discardValue(tree: Tree, node: FrameOffset, index: number): void {
    const { bytes } = this.pages.frames
    const { first, end } = extentOf(bytes, cellAt(bytes, node, index)) ?? { first: 0, end: 0 }
    for (let page = first; page < end; page++) this.pages.discard(tree.values, page)
  }

  private write(tree: Tree, page: LogicalPage, type: number, cells: readonly Cell[]): void {
    const node = this.pages.edit(tree.nodes, page, true)
    writeNode(this.pages.frames.bytes, node, type, cells)
  }

  private insert(tree: Tree, level: number, index: number, replace: boolean, cell: Cell): void {
    const { pages } = this
    const node = pages.edit(tree.nodes, this.path[level])
    const { bytes } = pages.frames
    if (replace) removeCell(bytes, node, index)
    if (usedBytes(bytes, node) + cell.length + POINTER_BYTES <= NODE_BYTES) {
      return bytes.set(cell, openCell(bytes, node, index, cell.length, this.scratch[0]))
    }
    const cells = cellsOf(bytes, node, this.scratch[0])
    cells.splice(index, 0, cell)
    this.split(tree, level, bytes[node], cells)
  }

  private split(tree: Tree, level: number, type: number, left: Cell[]): void {
    // Keys that arrive in ascending order never return to the left node, so it stays full.
    const right = left.splice(this.appending ? left.length - 1 : middleOf(left))
    const first = keyOf(right[0], 0)
    const separator = type === LEAF ? shortestAbove(keyOf(left[left.length - 1], 0), first) : first
    if (type === BRANCH) right[0] = rekeyed(right[0], NO_KEY)
    const rightPage = this.pages.allocate(tree.nodes, level === 0 ? 2 : 1)
    const leftPage = level === 0 ? rightPage + 1 : this.path[level]
    const link = branchCell(separator, rightPage)
    this.write(tree, leftPage, type, left)
    this.write(tree, rightPage, type, right)
    if (level === 0) this.write(tree, TOP_NODE, BRANCH, [branchCell(NO_KEY, leftPage), link])
    else this.insert(tree, level - 1, this.indexes[level - 1] + 1, false, link)
  }

  /** Returns whether the key was there; or undefined, with nothing changed, if more than its leaf would have to change. */
  tryDelete(tree: Tree, key: Uint8Array, keyLength: number): boolean | undefined {
    const { pages } = this
    const node = this.descend(tree, key, keyLength)
    const index = this.indexes[this.leafLevel]
    if (node < 0 || index < 0) return false
    const { bytes } = pages.frames
    const cell = cellAt(bytes, node, index)
    const left = usedBytes(bytes, node) - sizeOf(bytes, cell) - POINTER_BYTES
    if ((infoOf(bytes, cell) & EXTERNAL) !== 0 || left <= (this.leafLevel === 0 ? 0 : THIN_BYTES)) return undefined
    const edited = pages.edit(tree.nodes, this.path[this.leafLevel])
    removeCell(pages.frames.bytes, edited, index)
    return true
  }

  delete(tree: Tree, key: Uint8Array, keyLength: number): boolean {
    const node = this.descend(tree, key, keyLength)
    const index = this.indexes[this.leafLevel]
    if (node < 0 || index < 0) return false
    this.discardValue(tree, node, index)
    this.remove(tree, this.leafLevel, index)
    return true
  }

  private remove(tree: Tree, level: number, index: number): void {
    const { pages } = this
    const node = pages.edit(tree.nodes, this.path[level])
    const { bytes } = pages.frames
    removeCell(bytes, node, index)
    if (countOf(bytes, node) === 0) {
      pages.discard(tree.nodes, this.path[level])
      return level === 0 ? undefined : this.remove(tree, level - 1, this.indexes[level - 1])
    }
    if (bytes[node] === BRANCH && index === 0) {
      const [first, ...rest] = cellsOf(bytes, node, this.scratch[0])
      writeNode(bytes, node, BRANCH, [rekeyed(first, NO_KEY), ...rest])
    }
    if (level === 0) return this.collapseTop(tree)
    const position = this.indexes[level - 1]
    if (usedBytes(bytes, node) <= THIN_BYTES && !this.join(tree, level, position)) this.join(tree, level, position + 1)
  }

  /** Reads a node for a join or a collapse. If it is damaged that step is skipped, and the key is deleted all the same. */
  private readIfWhole(tree: Tree, page: LogicalPage): FrameOffset {
    return unlessDamaged(() => readNode(this.pages, tree, page)) ?? -1
  }

  /** Moves the parent's child at `position` into the one before it, if they fit. */
  private join(tree: Tree, level: number, position: number): boolean {
    const { frames } = this.pages
    const parent = readNode(this.pages, tree, this.path[level - 1])
    if (position === 0 || position >= countOf(frames.bytes, parent)) return false
    const children = [position - 1, position].map((index) => childAt(frames.bytes, parent, index))
    const separator = Uint8Array.from(keyOf(frames.bytes, cellAt(frames.bytes, parent, position)))
    let used = 0
    for (const page of children) {
      const node = this.readIfWhole(tree, page)
      used += node < 0 ? Infinity : usedBytes(frames.bytes, node)
    }
    const type = level === this.leafLevel ? LEAF : BRANCH
    if (used + (type === BRANCH ? separator.length : 0) > JOINED_BYTES) return false
    const [left, right] = children.map((page, side) => {
      const node = readNode(this.pages, tree, page)
      return cellsOf(frames.bytes, node, this.scratch[side])
    })
    if (type === BRANCH) right[0] = rekeyed(right[0], separator)
    this.write(tree, children[0], type, [...left, ...right])
    this.pages.discard(tree.nodes, children[1])
    this.remove(tree, level - 1, position)
    return true
  }

  private collapseTop(tree: Tree): void {
    const { pages } = this
    for (let depth = 0; ; checkDepth(++depth)) {
      const top = readNode(pages, tree, TOP_NODE)
      if (pages.frames.bytes[top] === LEAF || countOf(pages.frames.bytes, top) > 1) return
      const page = childAt(pages.frames.bytes, top, 0)
      const node = this.readIfWhole(tree, page)
      if (node < 0) return
      const { bytes } = pages.frames
      this.write(tree, TOP_NODE, bytes[node], cellsOf(bytes, node, this.scratch[0]))
      pages.discard(tree.nodes, page)
    }
  }

  wipe(): void {
    for (const page of this.scratch) page.fill(0)
  }
}

/** Where to cut so that the larger part is smallest. */
function middleOf(cells: readonly Cell[]): number {
  const half = bytesOf(cells) / 2
  let index = 0
  let before = 0
  for (; before + cells[index].length + POINTER_BYTES <= half; index++) before += cells[index].length + POINTER_BYTES
  const after = before + cells[index].length + POINTER_BYTES
  return half - before <= after - half ? index : index + 1
}

/** The shortest start of `high` that sorts after `low`. Short separators keep the tree flat. */
function shortestAbove(low: Uint8Array, high: Uint8Array): Uint8Array {
  let shared = 0
  while (shared < low.length && low[shared] === high[shared]) shared++
  return high.subarray(0, shared + 1)
}
