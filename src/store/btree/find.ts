// Finds keys of any length.
import type { FrameOffset, LogicalPage } from '../../base/numbers.js'
import type { View } from '../../pagemap/view.js'
import { searchLong } from './long-keys.js'
import { cellAt, childAt, INLINE_KEY_BYTES, LEAF, search } from './node.js'
import { checkDepth, readNode, TOP_NODE, type Tree } from './tree.js'

/** As `search`. For a long key the frames may have moved afterwards. */
export function searchNode(
  view: View,
  tree: Tree,
  bytes: Uint8Array,
  node: number,
  key: Uint8Array,
  start: number,
  length: number,
  low: number = 0,
): number {
  if (length <= INLINE_KEY_BYTES) return search(bytes, node, key, start, length, low)
  return searchLong(view, tree, bytes, node, key.subarray(start, start + length), low)
}

/** The same in a page that exists. The frames may have moved afterwards. */
export function searchPage(view: View, tree: Tree, page: LogicalPage, key: Uint8Array): number {
  const node = readNode(view, tree, page)
  return searchNode(view, tree, view.frames.bytes, node, key, 0, key.length)
}

// What the result of a search means.

/** In a branch: the child that holds the key. */
export const childFor = (found: number): number => (found >= 0 ? found : ~found - 1)
/** The first cell at or after the key. */
export const firstFrom = (found: number): number => (found >= 0 ? found : ~found)

/** The offset of the key's cell in the frames, or -1. */
export function findCell(view: View, tree: Tree, key: Uint8Array, keyLength: number): FrameOffset {
  for (let page = TOP_NODE, depth = 0; ; checkDepth(++depth)) {
    let node = readNode(view, tree, page)
    if (node < 0) return -1
    const found = searchNode(view, tree, view.frames.bytes, node, key, 0, keyLength)
    if (keyLength > INLINE_KEY_BYTES) node = readNode(view, tree, page)
    const { bytes } = view.frames
    if (bytes[node] === LEAF) return found < 0 ? -1 : cellAt(bytes, node, found)
    page = childAt(bytes, node, childFor(found))
  }
}
