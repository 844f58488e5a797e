// Repacking makes a tree as small as a fresh load of its keys would be. It fills the leaves, and where a map has become
// sparse it gives the leaves or the long values the lowest logical pages, so that fewer map nodes lead to them.
import { PAGE_BYTES, wipeAll } from '../../base/bytes.js'
import { readBytes } from '../../pagemap/bytes-io.js'
import type { PageEditor } from '../../pagemap/view.js'
import { discardLongValue, writeLongValue } from './long-values.js'
import { cellAt, countOf } from './node.js'
import { RUN_BYTES, type Run } from './run.js'
import { brokenIndex, extentOf, type Tree } from './tree.js'
import { Twig } from './twig.js'

export interface Renumbering {
  readonly nodes: boolean
  readonly values: boolean
}

/**
 * Repacks one run of leaves, from the one that holds `key`. Returns a copy of the key to go on from, or undefined at
 * the end of the tree.
 */
export function repackRun(
  pages: PageEditor,
  tree: Tree,
  run: Run,
  key: Uint8Array,
  renumbering: Renumbering,
  maxPages: number,
): Uint8Array | undefined {
  const twig = new Twig(pages, tree, key)
  try {
    const first = twig.childFor(key, 0, key.length)
    let end = first
    let movedBytes = 0
    run.clear()
    do {
      const leaf = twig.load(run, end)
      if (leaf < 0) return undefined
      if (renumbering.values) movedBytes += moveLongValues(pages, tree, run.bytes, leaf)
      run.pushCells(leaf, 0, countOf(run.bytes, leaf))
      end++
    } while (end < twig.childCount && run.gatheredBytes + movedBytes < Math.min(RUN_BYTES, maxPages * PAGE_BYTES))
    if (run.leafCount < end - first || renumbering.nodes || movedBytes > 0) {
      twig.replace(run, first, end, Infinity, renumbering.nodes)
      twig.finish()
    }
    return twig.lowerOf(end)?.slice()
  } finally {
    twig.erase()
  }
}

/** Returns how many bytes it has moved. */
function moveLongValues(pages: PageEditor, tree: Tree, bytes: Uint8Array, leaf: number): number {
  let moved = 0
  for (let index = 0; index < countOf(bytes, leaf); index++) {
    const cell = cellAt(bytes, leaf, index)
    const extent = extentOf(bytes, cell)
    // A value that fills map nodes by itself gains little.
    if (extent === undefined || extent.length > RUN_BYTES) continue
    const value = new Uint8Array(extent.length)
    try {
      if (!readBytes(pages, tree.values, extent.first, 0, value)) throw brokenIndex()
      discardLongValue(pages, tree, bytes, cell)
      writeLongValue(pages, tree, bytes, cell, value, undefined)
    } finally {
      wipeAll([value])
    }
    moved += extent.length
  }
  return moved
}
