// A value that does not fit its cell lies in consecutive pages of the tree's second map. The cell refers to them.
import { PAGE_BYTES, writeUint32 } from '../../base/bytes.js'
import type { LogicalPage } from '../../base/numbers.js'
import { writePages } from '../../pagemap/bytes-io.js'
import type { PageEditor } from '../../pagemap/view.js'
import { PAGE_NUMBER_BYTES, valueAt, writePageNumber } from './node.js'
import { extentOf, type Tree } from './tree.js'

/** Writes a value, and the reference to it into a cell that lies outside the frames. */
export function writeLongValue(
  pages: PageEditor,
  tree: Tree,
  bytes: Uint8Array,
  cell: number,
  value: Uint8Array,
  preferred: LogicalPage | undefined,
): void {
  const first = pages.allocate(tree.values, Math.ceil(value.length / PAGE_BYTES), preferred)
  writePages(pages, tree.values, first, value, value.length)
  writePageNumber(bytes, valueAt(bytes, cell), first)
  writeUint32(bytes, valueAt(bytes, cell) + PAGE_NUMBER_BYTES, value.length)
}

/** Returns the first page of the cell's value, if that was a long one. The cell must lie outside the frames. */
export function discardLongValue(
  pages: PageEditor,
  tree: Tree,
  bytes: Uint8Array,
  cell: number,
): LogicalPage | undefined {
  const extent = extentOf(bytes, cell)
  if (extent === undefined) return undefined
  for (let page = extent.first; page < extent.end; page++) pages.discard(tree.values, page)
  return extent.first
}
