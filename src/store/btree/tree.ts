// A B+tree over two maps of logical pages: its nodes, with the top one always at page 0, and its long values and keys.
// The page map does the copying on write, so a changed leaf changes nothing above it.
import { PagesealError } from '../../base/errors.js'
import type { FrameOffset, LogicalPage, MapId } from '../../base/numbers.js'
import { mapId } from '../../pagemap/entry.js'
import type { View } from '../../pagemap/view.js'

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
