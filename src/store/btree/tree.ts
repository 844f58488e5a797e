// A B+tree over two maps of logical pages: its nodes, with the top one always at page 0, and its long values. The page
// map does the copying on write, so a changed leaf changes nothing above it.
import { allocate, PAGE_BYTES, readUint32 } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import type { FrameOffset, LogicalPage, MapId } from '../../base/numbers.js'
import { readBytes } from '../../pagemap/bytes-io.js'
import { mapId } from '../../pagemap/entry.js'
import type { View } from '../../pagemap/view.js'
import type { Format, ValueCodec } from '../encoding/codecs.js'
import { MAX_STORED_BYTES } from '../encoding/output.js'
import {
  cellAt,
  childAt,
  EXTERNAL,
  FORMAT_SHIFT,
  infoOf,
  LEAF,
  PAGE_NUMBER_BYTES,
  readPageNumber,
  search,
  valueAt,
  valueLengthOf,
} from './node.js'

/** Where every descent begins. The word "root" is kept for the page that records a commit. */
export const TOP_NODE: LogicalPage = 0

/** Each new level takes at least twice as many puts as the one before it, so only a cycle is deeper. */
export const MAX_DEPTH = 64

export interface Tree {
  readonly nodes: MapId
  readonly values: MapId
}

export function treeAt(directory: number, index: number): Tree {
  return { nodes: mapId(directory, 2 * index), values: mapId(directory, 2 * index + 1) }
}

/** The tree whose nodes are in this map. */
export function treeOf(nodes: MapId): Tree {
  return { nodes, values: nodes + 1 }
}

export function brokenIndex(): PagesealError {
  return new PagesealError('CORRUPT', 'The index contradicts itself; copy what is left with "pageseal salvage"')
}

/** Ends a descent that would never reach a leaf. */
export function checkDepth(depth: number): void {
  if (depth > MAX_DEPTH) throw brokenIndex()
}

/** The offset of a node in the frames; -1 for the top node of an empty tree. */
export function readNode(view: View, tree: Tree, page: LogicalPage): FrameOffset {
  const node = view.read(tree.nodes, page)
  if (node < 0 && page !== TOP_NODE) throw brokenIndex()
  return node
}

/** The offset of the key's cell in the frames, or -1. */
export function findCell(view: View, tree: Tree, key: Uint8Array, keyLength: number): FrameOffset {
  for (let node = readNode(view, tree, TOP_NODE), depth = 0; node >= 0; checkDepth(++depth)) {
    const { bytes } = view.frames
    const index = search(bytes, node, key, 0, keyLength)
    if (bytes[node] === LEAF) return index < 0 ? -1 : cellAt(bytes, node, index)
    node = readNode(view, tree, childAt(bytes, node, index >= 0 ? index : ~index - 1))
  }
  return -1
}

/** Where a long value lies; undefined for one that is in its cell. */
export function extentOf(
  bytes: Uint8Array,
  cell: number,
): { first: LogicalPage; end: LogicalPage; length: number } | undefined {
  if ((infoOf(bytes, cell) & EXTERNAL) === 0) return undefined
  const first = readPageNumber(bytes, valueAt(bytes, cell))
  const length = readUint32(bytes, valueAt(bytes, cell) + PAGE_NUMBER_BYTES)
  if (length > MAX_STORED_BYTES) throw brokenIndex()
  return { first, end: first + Math.ceil(length / PAGE_BYTES), length }
}

/** Decodes a cell's value. The frames may have moved afterwards. */
export function readValue<V>(view: View, tree: Tree, bytes: Buffer, cell: number, codec: ValueCodec<V>): V {
  const format = ((infoOf(bytes, cell) >> FORMAT_SHIFT) & 3) as Format
  const extent = extentOf(bytes, cell)
  if (extent === undefined) {
    const start = valueAt(bytes, cell)
    return codec.decode(format, bytes, start, start + valueLengthOf(bytes, cell))
  }
  // Every byte is overwritten, or the buffer is dropped.
  const whole = allocate(extent.length, () => Buffer.allocUnsafeSlow(extent.length))
  if (!readBytes(view, tree.values, extent.first, 0, whole)) throw brokenIndex()
  return codec.adopt(format, whole)
}
