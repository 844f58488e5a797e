// What does not fit a cell lies in consecutive pages of the tree's second map: a long value, or the tail of a long key.
// The cell has a reference to those pages. Functions that are given a reference take its offset.
import { allocate, PAGE_BYTES, readUint32, readUint48, writeUint32, writeUint48 } from '../../base/bytes.js'
import type { LogicalPage } from '../../base/numbers.js'
import { readBytes, writePages } from '../../pagemap/bytes-io.js'
import type { PageEditor, View } from '../../pagemap/view.js'
import type { Format, ValueCodec } from '../encoding/codecs.js'
import { MAX_STORED_BYTES } from '../encoding/output.js'
import {
  CELL_HEAD_BYTES,
  dataAt,
  EXTERNAL,
  FORMAT_SHIFT,
  infoOf,
  INLINE_KEY_BYTES,
  isShortened,
  PAGE_NUMBER_BYTES,
  sizeOf,
} from './node.js'
import { brokenIndex, type Tree } from './tree.js'

export interface Extent {
  readonly first: LogicalPage
  readonly end: LogicalPage
  readonly length: number
}

export const isExternal = (bytes: Uint8Array, cell: number): boolean => (infoOf(bytes, cell) & EXTERNAL) !== 0

/** The reference to the tail of a shortened key. */
export const tailAt = (cell: number): number => cell + CELL_HEAD_BYTES + INLINE_KEY_BYTES

/** Those of a leaf's cell. */
export function referencesIn(bytes: Uint8Array, cell: number): number[] {
  const references = isShortened(bytes, cell) ? [tailAt(cell)] : []
  if (isExternal(bytes, cell)) references.push(dataAt(bytes, cell))
  return references
}

export function extentAt(bytes: Uint8Array, reference: number): Extent {
  const first = readUint48(bytes, reference)
  const length = readUint32(bytes, reference + PAGE_NUMBER_BYTES)
  if (length > MAX_STORED_BYTES) throw brokenIndex()
  return { first, end: first + Math.ceil(length / PAGE_BYTES), length }
}

/** Fills `target`, which has the extent's length. The frames may have moved afterwards. */
export function readExtent(view: View, tree: Tree, { first }: Extent, target: Uint8Array): void {
  if (!readBytes(view, tree.values, first, 0, target)) throw brokenIndex()
}

/** Writes data, and the reference to it into a cell that lies outside the frames. It tries `preferred` first. */
export function writeExtent(
  pages: PageEditor,
  tree: Tree,
  bytes: Uint8Array,
  reference: number,
  data: Uint8Array,
  preferred?: LogicalPage,
): void {
  const first = pages.allocate(tree.values, Math.ceil(data.length / PAGE_BYTES), preferred)
  writePages(pages, tree.values, first, data, data.length)
  writeUint48(bytes, reference, first)
  writeUint32(bytes, reference + PAGE_NUMBER_BYTES, data.length)
}

export function discardExtent(pages: PageEditor, tree: Tree, { first, end }: Extent): void {
  for (let page = first; page < end; page++) pages.discard(tree.values, page)
}

/** Discards all that a cell refers to. The cell must lie outside the frames. */
export function discardReferenced(pages: PageEditor, tree: Tree, bytes: Uint8Array, cell: number): void {
  if (isShortened(bytes, cell)) discardExtent(pages, tree, extentAt(bytes, tailAt(cell)))
  if (isExternal(bytes, cell)) discardExtent(pages, tree, extentAt(bytes, dataAt(bytes, cell)))
}

/** Decodes a cell's value. The frames may have moved afterwards. */
export function readValue<V>(view: View, tree: Tree, bytes: Buffer, cell: number, codec: ValueCodec<V>): V {
  const format = ((infoOf(bytes, cell) >> FORMAT_SHIFT) & 3) as Format
  if (!isExternal(bytes, cell)) return codec.decode(format, bytes, dataAt(bytes, cell), cell + sizeOf(bytes, cell))
  const extent = extentAt(bytes, dataAt(bytes, cell))
  // Every byte is overwritten, or the buffer is dropped.
  const whole = allocate(extent.length, () => Buffer.allocUnsafeSlow(extent.length))
  readExtent(view, tree, extent, whole)
  return codec.adopt(format, whole)
}
