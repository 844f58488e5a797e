// A node of the B+tree is one page: a header, pointers to its cells in key order, and the cells from the end down.
// Keys are searched where they lie, so these are plain loops over the frames that allocate nothing.
//
//   header   0 type   2 count   4 start of the cells   6 bytes of live cells
//   cell     0 key length   2 value length (12 bits), format (2 bits), external (1 bit)   4 key, then value
//
// A branch's values are its children, each holding the keys from its cell's on. Its first key is empty.
import { copyBytes, PAGE_BYTES } from '../../base/bytes.js'
import type { LogicalPage } from '../../base/numbers.js'

export const LEAF = 1
export const BRANCH = 2

const COUNT_AT = 2
const HEAP_AT = 4
const LIVE_AT = 6
const HEADER_BYTES = 8
export const POINTER_BYTES = 2
export const CELL_HEAD_BYTES = 4

/** Room for cells and their pointers. */
export const NODE_BYTES = PAGE_BYTES - HEADER_BYTES
/** Two of the largest fit a node, so any overfull node splits in two. */
export const MAX_CELL_BYTES = NODE_BYTES / 2 - POINTER_BYTES
export const MAX_KEY_BYTES = 1024
export const MAX_CELLS = Math.ceil(NODE_BYTES / (CELL_HEAD_BYTES + POINTER_BYTES))

const LENGTH_MASK = 0xfff
export const FORMAT_SHIFT = 12
/** The value is a page number in the collection's other map, and a length. */
export const EXTERNAL = 0x4000
export const PAGE_NUMBER_BYTES = 6
export const REFERENCE_BYTES = PAGE_NUMBER_BYTES + 4

/** A cell by itself. */
export type Cell = Uint8Array

export const NO_KEY: Uint8Array = new Uint8Array(0)

const read16 = (bytes: Uint8Array, at: number): number => bytes[at] | (bytes[at + 1] << 8)

function write16(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value
  bytes[at + 1] = value >> 8
}

export function readPageNumber(bytes: Uint8Array, at: number): LogicalPage {
  const low = bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16)
  const high = bytes[at + 3] | (bytes[at + 4] << 8) | (bytes[at + 5] << 16)
  // A small integer is a much cheaper key for a Map than the same number as a float.
  return high === 0 ? low : low + high * 2 ** 24
}

export function writePageNumber(bytes: Uint8Array, at: number, page: LogicalPage): void {
  for (let index = 0; index < PAGE_NUMBER_BYTES; index++, page = Math.floor(page / 256)) bytes[at + index] = page % 256
}

export const countOf = (bytes: Uint8Array, node: number): number => read16(bytes, node + COUNT_AT)
export const cellAt = (bytes: Uint8Array, node: number, index: number): number =>
  node + read16(bytes, node + HEADER_BYTES + index * POINTER_BYTES)
/** Length, format and the external bit. */
export const infoOf = (bytes: Uint8Array, cell: number): number => read16(bytes, cell + 2)
export const valueLengthOf = (bytes: Uint8Array, cell: number): number => infoOf(bytes, cell) & LENGTH_MASK
export const valueAt = (bytes: Uint8Array, cell: number): number => cell + CELL_HEAD_BYTES + read16(bytes, cell)
export const sizeOf = (bytes: Uint8Array, cell: number): number =>
  CELL_HEAD_BYTES + read16(bytes, cell) + valueLengthOf(bytes, cell)
export const childAt = (bytes: Uint8Array, node: number, index: number): LogicalPage =>
  readPageNumber(bytes, valueAt(bytes, cellAt(bytes, node, index)))

/** Out of `NODE_BYTES`. */
export function usedBytes(bytes: Uint8Array, node: number): number {
  return read16(bytes, node + LIVE_AT) + countOf(bytes, node) * POINTER_BYTES
}

/** A view of a cell's key. */
export function keyOf(bytes: Uint8Array, cell: number): Uint8Array {
  return bytes.subarray(cell + CELL_HEAD_BYTES, valueAt(bytes, cell))
}

/** The index of a key, or the complement of where it would go. That must not be below `low`. */
export function search(
  bytes: Uint8Array,
  node: number,
  key: Uint8Array,
  keyStart: number,
  keyLength: number,
  low: number = 0,
): number {
  let high = countOf(bytes, node)
  // Every key between the bounds shares with ours at least as many bytes as both bounds do.
  let sharedWithLow = 0
  let sharedWithHigh = 0
  while (low < high) {
    const middle = (low + high) >> 1
    const cell = cellAt(bytes, node, middle)
    const length = read16(bytes, cell)
    const start = cell + CELL_HEAD_BYTES
    const limit = length < keyLength ? length : keyLength
    let shared = sharedWithLow < sharedWithHigh ? sharedWithLow : sharedWithHigh
    while (shared < limit && bytes[start + shared] === key[keyStart + shared]) shared++
    const order = shared < limit ? bytes[start + shared] - key[keyStart + shared] : length - keyLength
    if (order === 0) return middle
    if (order < 0) {
      low = middle + 1
      sharedWithLow = shared
    } else {
      high = middle
      sharedWithHigh = shared
    }
  }
  return ~low
}

/** Orders two cells by their keys. */
export function compareKeys(bytes: Uint8Array, cell: number, other: number): number {
  const length = read16(bytes, cell)
  const otherLength = read16(bytes, other)
  for (let at = CELL_HEAD_BYTES, end = at + Math.min(length, otherLength); at < end; at++) {
    if (bytes[cell + at] !== bytes[other + at]) return bytes[cell + at] - bytes[other + at]
  }
  return length - otherLength
}

/** Whether a page is a node: its header agrees with its cells, which lie inside it and do not overlap. */
export function isWellFormed(page: Uint8Array): boolean {
  const type = read16(page, 0)
  const count = countOf(page, 0)
  let end = read16(page, HEAP_AT)
  if ((type !== LEAF && type !== BRANCH) || count === 0) return false
  if (end < HEADER_BYTES + count * POINTER_BYTES || end > PAGE_BYTES) return false
  const cells = new Uint16Array(count)
  for (let index = 0; index < count; index++) cells[index] = cellAt(page, 0, index)
  let liveBytes = 0
  for (const cell of cells.sort()) {
    const size = sizeOf(page, cell)
    if (cell < end || cell + size > PAGE_BYTES || size > MAX_CELL_BYTES) return false
    if (type === BRANCH && infoOf(page, cell) !== PAGE_NUMBER_BYTES) return false
    if ((infoOf(page, cell) & EXTERNAL) !== 0 && valueLengthOf(page, cell) !== REFERENCE_BYTES) return false
    end = cell + size
    liveBytes += size
  }
  return liveBytes === read16(page, LIVE_AT)
}

/** Where the first key at or after this one is. */
export function lowerBound(bytes: Uint8Array, node: number, key: Uint8Array): number {
  const index = search(bytes, node, key, 0, key.length)
  return index >= 0 ? index : ~index
}

/** `info` includes the value's length. */
export function writeCellHead(bytes: Uint8Array, cell: number, keyLength: number, info: number): void {
  write16(bytes, cell, keyLength)
  write16(bytes, cell + 2, info)
}

export function branchCell(key: Uint8Array, child: LogicalPage): Cell {
  const cell = new Uint8Array(CELL_HEAD_BYTES + key.length + PAGE_NUMBER_BYTES)
  writeCellHead(cell, 0, key.length, PAGE_NUMBER_BYTES)
  cell.set(key, CELL_HEAD_BYTES)
  writePageNumber(cell, CELL_HEAD_BYTES + key.length, child)
  return cell
}

export const childOf = (cell: Cell): LogicalPage => readPageNumber(cell, valueAt(cell, 0))

/** A branch's cell under another key. */
export function rekeyed(cell: Cell, key: Uint8Array): Cell {
  return branchCell(key, childOf(cell))
}

/** Views of the cells of a node that has an array to itself. */
export function cellsOf(node: Uint8Array): Cell[] {
  const cells: Cell[] = []
  for (let index = 0, count = countOf(node, 0); index < count; index++) {
    const cell = cellAt(node, 0, index)
    cells.push(node.subarray(cell, cell + sizeOf(node, cell)))
  }
  return cells
}

/** `offset` counts from the start of the node. */
export function setCellAt(bytes: Uint8Array, node: number, index: number, offset: number): void {
  write16(bytes, node + HEADER_BYTES + index * POINTER_BYTES, offset)
}

/** Completes a node whose cells fill it from `heap` on. The rest is zeroed, so that no old value stays in it. */
export function finishNode(bytes: Uint8Array, node: number, type: number, count: number, heap: number): void {
  bytes.fill(0, node + HEADER_BYTES + count * POINTER_BYTES, node + heap)
  write16(bytes, node, type)
  write16(bytes, node + COUNT_AT, count)
  write16(bytes, node + HEAP_AT, heap)
  write16(bytes, node + LIVE_AT, PAGE_BYTES - heap)
}

/** Fills a whole page. */
export function writeNode(bytes: Uint8Array, node: number, type: number, cells: readonly Cell[]): void {
  let heap = PAGE_BYTES
  for (let index = 0; index < cells.length; index++) {
    heap -= cells[index].length
    copyBytes(cells[index], 0, bytes, node + heap, cells[index].length)
    setCellAt(bytes, node, index, heap)
  }
  finishNode(bytes, node, type, cells.length, heap)
}
