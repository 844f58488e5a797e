// A node of the B+tree is one page: a header, pointers to its cells in key order, and the cells from the end down.
// Keys are searched where they lie, so these are plain loops over the frames that allocate nothing.
//
//   header   0 type   2 count   4 start of the cells   6 bytes of live cells
//   cell     0 key length   2 value length (12 bits), format (2 bits), external, expires   4 key, then value
//
// A branch's cells are *links* to its children, each of which holds the keys from the link's on. The first key is
// empty.
import { copyBytes, PAGE_BYTES, readUint48 } from '../../base/bytes.js'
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
/** A cell has no more of a key than this: see long-keys.ts. */
export const INLINE_KEY_BYTES = 1024
export const MAX_CELLS = Math.ceil(NODE_BYTES / (CELL_HEAD_BYTES + POINTER_BYTES))

const LENGTH_MASK = 0xfff
export const FORMAT_SHIFT = 12
/** The value is a *reference*: a page number in the collection's other map, and a length. */
export const EXTERNAL = 0x4000
/** The time at which the entry expires stands before its value, and counts in that value's length. */
export const EXPIRES = 0x8000
export const PAGE_NUMBER_BYTES = 6
export const REFERENCE_BYTES = PAGE_NUMBER_BYTES + 4
export const TIME_BYTES = 6
/** The expiry of an entry that has none. */
export const NEVER = Infinity

/** A cell by itself. */
export type Cell = Uint8Array

export const NO_KEY: Uint8Array = new Uint8Array(0)

export const read16 = (bytes: Uint8Array, at: number): number => bytes[at] | (bytes[at + 1] << 8)

export function write16(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value
  bytes[at + 1] = value >> 8
}

export const countOf = (bytes: Uint8Array, node: number): number => read16(bytes, node + COUNT_AT)
export const cellAt = (bytes: Uint8Array, node: number, index: number): number =>
  node + read16(bytes, node + HEADER_BYTES + index * POINTER_BYTES)
export const keyLengthOf = (bytes: Uint8Array, cell: number): number => read16(bytes, cell)
/** The value's length, its format and the two flags. */
export const infoOf = (bytes: Uint8Array, cell: number): number => read16(bytes, cell + 2)
export const valueLengthOf = (bytes: Uint8Array, cell: number): number => infoOf(bytes, cell) & LENGTH_MASK
export const valueAt = (bytes: Uint8Array, cell: number): number => cell + CELL_HEAD_BYTES + read16(bytes, cell)
export const sizeOf = (bytes: Uint8Array, cell: number): number =>
  CELL_HEAD_BYTES + read16(bytes, cell) + valueLengthOf(bytes, cell)
export const childAt = (bytes: Uint8Array, node: number, index: number): LogicalPage =>
  readUint48(bytes, valueAt(bytes, cellAt(bytes, node, index)))

/** In milliseconds since 1970. */
export function expiryOf(bytes: Uint8Array, cell: number): number {
  return (infoOf(bytes, cell) & EXPIRES) === 0 ? NEVER : readUint48(bytes, valueAt(bytes, cell))
}

/** Where the value, or the reference to it, starts behind any expiry. */
export function dataAt(bytes: Uint8Array, cell: number): number {
  return valueAt(bytes, cell) + ((infoOf(bytes, cell) & EXPIRES) === 0 ? 0 : TIME_BYTES)
}

/** Whether the cell has only the start of its key. */
export const isShortened = (bytes: Uint8Array, cell: number): boolean => read16(bytes, cell) > INLINE_KEY_BYTES

/** Out of `NODE_BYTES`. */
export function usedBytes(bytes: Uint8Array, node: number): number {
  return read16(bytes, node + LIVE_AT) + countOf(bytes, node) * POINTER_BYTES
}

/** A view of a cell's key, as far as it has it. */
export function keyOf(bytes: Uint8Array, cell: number): Uint8Array {
  return bytes.subarray(cell + CELL_HEAD_BYTES, valueAt(bytes, cell))
}

/**
 * The index of a key of up to `INLINE_KEY_BYTES`, or the complement of where it would go. That must not be below `low`.
 */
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
    if (!(type === BRANCH ? isLink(page, cell) : isEntry(page, cell))) return false
    end = cell + size
    liveBytes += size
  }
  return liveBytes === read16(page, LIVE_AT)
}

function isLink(page: Uint8Array, cell: number): boolean {
  const lengths = [0, 2, 2 + TIME_BYTES].map((summary) => PAGE_NUMBER_BYTES + summary)
  return lengths.includes(infoOf(page, cell)) && keyLengthOf(page, cell) <= INLINE_KEY_BYTES + 1
}

function isEntry(page: Uint8Array, cell: number): boolean {
  const dataBytes = cell + sizeOf(page, cell) - dataAt(page, cell)
  if (isShortened(page, cell) && keyLengthOf(page, cell) !== INLINE_KEY_BYTES + REFERENCE_BYTES) return false
  return (infoOf(page, cell) & EXTERNAL) === 0 ? dataBytes >= 0 : dataBytes === REFERENCE_BYTES
}

/** `info` includes the value's length. */
export function writeCellHead(bytes: Uint8Array, cell: number, keyLength: number, info: number): void {
  write16(bytes, cell, keyLength)
  write16(bytes, cell + 2, info)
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
