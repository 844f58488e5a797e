// Repacking makes a tree as small as a fresh load of its keys would be. It fills the leaves, and where a map has become
// sparse it gives the leaves or the long values the lowest logical pages, so that fewer map nodes lead to them.
import { PAGE_BYTES } from '../../base/bytes.js'
import type { PageEditor } from '../../pagemap/view.js'
import { cellAt, countOf } from './node.js'
import { discardExtent, extentAt, readExtent, referencesIn, writeExtent } from './references.js'
import { RUN_BYTES, type Run } from './run.js'
import type { Tree } from './tree.js'
import { TwigEditor } from './twig-editor.js'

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
  const twig = new TwigEditor(pages, tree, key)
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
    const next = twig.lowerOf(end)
    if (run.leafCount < end - first || renumbering.nodes || movedBytes > 0) {
      twig.replace(run, first, end, Infinity, renumbering.nodes)
      twig.finish()
    }
    return next && Uint8Array.from(next)
  } finally {
    twig.erase()
  }
}

/** Returns how many bytes it has moved. */
function moveLongValues(pages: PageEditor, tree: Tree, bytes: Uint8Array, leaf: number): number {
  let moved = 0
  for (let index = 0; index < countOf(bytes, leaf); index++) {
    for (const reference of referencesIn(bytes, cellAt(bytes, leaf, index))) {
      const extent = extentAt(bytes, reference)
      // A value that fills map nodes by itself gains little.
      if (extent.length > RUN_BYTES) continue
      const data = new Uint8Array(extent.length)
      try {
        readExtent(pages, tree, extent, data)
        discardExtent(pages, tree, extent)
        writeExtent(pages, tree, bytes, reference, data)
      } finally {
        data.fill(0)
      }
      moved += extent.length
    }
  }
  return moved
}
