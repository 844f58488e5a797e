// Removes many entries from a B+tree at once: those within some bounds, or those that have expired.
import { PAGE_BYTES } from '../../base/bytes.js'
import type { PageEditor, View } from '../../pagemap/view.js'
import type { Bounds } from '../../transactions/buffer/cursor.js'
import { firstFrom, searchNode } from './find.js'
import { summarize } from './links.js'
import { cellAt, countOf, expiryOf, NEVER } from './node.js'
import { discardReferenced } from './references.js'
import { RUN_BYTES, type Run } from './run.js'
import { readNode, TOP_NODE, type Tree } from './tree.js'
import { eachTwig, Twig } from './twig.js'
import { TwigEditor } from './twig-editor.js'

/** It reads only the leaves at the two ends of each twig's part, and those that refer to other pages. */
export function removeRange(pages: PageEditor, tree: Tree, run: Run, bounds: Bounds): void {
  const find = (key: Uint8Array): TwigEditor => new TwigEditor(pages, tree, key)
  eachTwig(find, bounds, ({ twig, first, end, boundsOf }) => {
    if (first >= end) return
    run.clear()
    for (let child = first; child < end; child++) {
      const cut = boundsOf(child)
      if (cut === undefined && twig.summaryOf(child)?.hasReferences === false) continue
      const leaf = twig.load(run, child)
      const count = countOf(run.bytes, leaf)
      const indexOf = (key: Uint8Array): number =>
        firstFrom(searchNode(pages, tree, run.bytes, leaf, key, 0, key.length))
      const from = cut === undefined ? 0 : indexOf(cut.lower)
      const to = cut?.upper === undefined ? count : indexOf(cut.upper)
      run.pushCells(leaf, 0, from)
      for (let index = from; index < to; index++)
        discardReferenced(pages, tree, run.bytes, cellAt(run.bytes, leaf, index))
      run.pushCells(leaf, to, count)
    }
    twig.replace(run, first, end, Infinity)
    twig.finish()
  })
}

/** A link of format 1 leads to a leaf of that format, in which nothing expires. */
function earliestExpiryOf(view: View, tree: Tree, twig: Twig, child: number): number {
  if (twig.pageOf(child) !== TOP_NODE) return twig.summaryOf(child)?.earliestExpiry ?? NEVER
  const leaf = readNode(view, tree, TOP_NODE)
  return summarize(view.frames.bytes, leaf).earliestExpiry
}

/** The earliest expiry in the twig of a key, from that key's leaf on; and a copy of the least key of the next twig. */
export function findEarliestExpiry(
  view: View,
  tree: Tree,
  key: Uint8Array,
): { earliest: number; next: Uint8Array | undefined } {
  const twig = new Twig(view, tree, key)
  try {
    let earliest = NEVER
    for (let child = twig.childFor(key, 0, key.length); child < twig.childCount; child++) {
      earliest = Math.min(earliest, earliestExpiryOf(view, tree, twig, child))
    }
    return { earliest, next: twig.upper && Uint8Array.from(twig.upper) }
  } finally {
    twig.erase()
  }
}

/**
 * Rewrites up to `maxLeaves` leaves in the twig of a key without what has expired, from that key's leaf on. Returns how
 * many it has read.
 */
export function removeExpired(
  pages: PageEditor,
  tree: Tree,
  run: Run,
  key: Uint8Array,
  nowMs: number,
  maxLeaves: number,
): number {
  const twig = new TwigEditor(pages, tree, key)
  let leaves = 0
  const isDue = (child: number): boolean =>
    child < twig.childCount && leaves < maxLeaves && earliestExpiryOf(pages, tree, twig, child) <= nowMs
  const keepLiveCells = (leaf: number): void => {
    for (let index = 0; index < countOf(run.bytes, leaf); index++) {
      const cell = cellAt(run.bytes, leaf, index)
      if (expiryOf(run.bytes, cell) > nowMs) run.push(cell)
      else discardReferenced(pages, tree, run.bytes, cell)
    }
  }
  try {
    for (let first = twig.childFor(key, 0, key.length); first < twig.childCount;) {
      let end = first
      run.clear()
      for (; isDue(end) && run.gatheredBytes + PAGE_BYTES <= RUN_BYTES; end++, leaves++)
        keepLiveCells(twig.load(run, end))
      if (end > first) twig.replace(run, first, end, Infinity)
      first = Math.max(first + 1, twig.passed)
    }
    twig.finish()
    return leaves
  } finally {
    twig.erase()
  }
}
