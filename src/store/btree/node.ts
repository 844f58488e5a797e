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

const LENGTH_MASK = 0xfff
export const FORMAT_SHIFT = 12
/** The value is a page number in the collection's other map, and a length. */
export const EXTERNAL = 0x4000
export const PAGE_NUMBER_BYTES = 6
export const REFERENCE_BYTES = PAGE_NUMBER_BYTES + 4

/** A cell by itself. */
export type Cell = Uint8Array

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

/** The index of a key, or the complement of where it would go. */
export function search(bytes: Uint8Array, node: number, key: Uint8Array, keyLength: number): number {
  let low = 0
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
    while (shared < limit && bytes[start + shared] === key[shared]) shared++
    const order = shared < limit ? bytes[start + shared] - key[shared] : length - keyLength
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
  const index = search(bytes, node, key, key.length)
  return index >= 0 ? index : ~index
}

/** `info` includes the value's length. */
export function writeCell(
  bytes: Uint8Array,
  cell: number,
  key: Uint8Array,
  keyLength: number,
  info: number,
  value: Uint8Array,
): void {
  write16(bytes, cell, keyLength)
  write16(bytes, cell + 2, info)
  copyBytes(key, 0, bytes, cell + CELL_HEAD_BYTES, keyLength)
  copyBytes(value, 0, bytes, cell + CELL_HEAD_BYTES + keyLength, info & LENGTH_MASK)
}

export function branchCell(key: Uint8Array, child: LogicalPage): Cell {
  const cell = new Uint8Array(CELL_HEAD_BYTES + key.length + PAGE_NUMBER_BYTES)
  write16(cell, 0, key.length)
  write16(cell, 2, PAGE_NUMBER_BYTES)
  cell.set(key, CELL_HEAD_BYTES)
  writePageNumber(cell, CELL_HEAD_BYTES + key.length, child)
  return cell
}

/** A branch's cell under another key. */
export function rekeyed(cell: Cell, key: Uint8Array): Cell {
  return branchCell(key, readPageNumber(cell, valueAt(cell, 0)))
}

/** Copies a node into `copy`, and returns views of its cells there. */
export function cellsOf(bytes: Uint8Array, node: number, copy: Uint8Array): Cell[] {
  copyBytes(bytes, node, copy, 0, PAGE_BYTES)
  const cells: Cell[] = []
  for (let index = 0, count = countOf(copy, 0); index < count; index++) {
    const cell = cellAt(copy, 0, index)
    cells.push(copy.subarray(cell, cell + sizeOf(copy, cell)))
  }
  return cells
}

/** Fills a whole page. */
export function writeNode(bytes: Uint8Array, node: number, type: number, cells: readonly Cell[]): void {
  let heap = PAGE_BYTES
  for (let index = 0; index < cells.length; index++) {
    heap -= cells[index].length
    bytes.set(cells[index], node + heap)
    write16(bytes, node + HEADER_BYTES + index * POINTER_BYTES, heap)
  }
  bytes.fill(0, node + HEADER_BYTES + cells.length * POINTER_BYTES, node + heap)
  write16(bytes, node, type)
  write16(bytes, node + COUNT_AT, cells.length)
  write16(bytes, node + HEAP_AT, heap)
  write16(bytes, node + LIVE_AT, PAGE_BYTES - heap)
}

/** Makes room for a cell that fits, and returns where it goes. `scratch` is a page. */
export function openCell(bytes: Uint8Array, node: number, index: number, size: number, scratch: Uint8Array): number {
  const count = countOf(bytes, node)
  const pointers = node + HEADER_BYTES
  if (read16(bytes, node + HEAP_AT) - size < HEADER_BYTES + (count + 1) * POINTER_BYTES) {
    writeNode(bytes, node, bytes[node], cellsOf(bytes, node, scratch))
  }
  const heap = read16(bytes, node + HEAP_AT) - size
  bytes.copyWithin(
    pointers + (index + 1) * POINTER_BYTES,
    pointers + index * POINTER_BYTES,
    pointers + count * POINTER_BYTES,
  )
  write16(bytes, pointers + index * POINTER_BYTES, heap)
  write16(bytes, node + COUNT_AT, count + 1)
  write16(bytes, node + HEAP_AT, heap)
  write16(bytes, node + LIVE_AT, read16(bytes, node + LIVE_AT) + size)
  return node + heap
}

/** The cell is erased, so that a deleted value is in no page that is still in use. */
export function removeCell(bytes: Uint8Array, node: number, index: number): void {
  const count = countOf(bytes, node)
  const pointers = node + HEADER_BYTES
  const cell = cellAt(bytes, node, index)
  const size = sizeOf(bytes, cell)
  bytes.fill(0, cell, cell + size)
  bytes.copyWithin(
    pointers + index * POINTER_BYTES,
    pointers + (index + 1) * POINTER_BYTES,
    pointers + count * POINTER_BYTES,
  )
  write16(bytes, node + COUNT_AT, count - 1)
  write16(bytes, node + LIVE_AT, read16(bytes, node + LIVE_AT) - size)
}
