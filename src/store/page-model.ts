import { MAPS_PER_DIRECTORY } from '../pagemap/entry.js'
import type { PageEditor } from '../pagemap/view.js'
import { type Bytes, OPERATION_HEAD_BYTES, writeOperation } from '../transactions/buffer/operation.js'
import { NO_TIME } from '../transactions/clock.js'
import type { Operations, PageModel } from '../transactions/merge/page-model.js'
import { TreeMerge } from './btree/merge.js'
import { BRANCH } from './btree/node.js'
import { Run } from './btree/run.js'
import { type Tree, treeOf } from './btree/tree.js'

/**
 * Kept for the next step, which would otherwise allocate as much again. A step that runs inside another makes its own.
 */
let spareRun: Run | undefined

/** Lends a run, and erases it afterwards. */
export function withRun<T>(use: (run: Run) => T): T {
  const run = spareRun ?? new Run()
  spareRun = undefined
  try {
    return use(run)
  } finally {
    run.erase()
    spareRun = run
  }
}

/** A store's keys lie in B+trees. Operations name a tree by its map of nodes. */
export const STORE_MODEL: PageModel = {
  // Every branch leads to other pages, and so does all of the tree of names. Odd maps hold long values.
  mirrorRule: {
    appliesTo: (map) => map % 2 === 0,
    wantsMirror: (map, plain, start) => map % MAPS_PER_DIRECTORY === 0 || plain[start] === BRANCH,
  },
  hasFixedLayout: false,
  apply: (pages, operations, maxPages) =>
    withRun((run) => new TreeMerge(pages, treeOf(operations.map), run, operations, maxPages).apply()),
  mapsOf: (map) => [map, treeOf(map).values],
}

/**
 * Applies a put whose value is longer than a page to a tree, without the copy that an operation would be. `time` is
 * what that operation would have before the value.
 */
export function putLongValue(pages: PageEditor, tree: Tree, kind: number, key: Bytes, time: Bytes, value: Bytes): void {
  const operation = Buffer.alloc(OPERATION_HEAD_BYTES + key.length + time.length)
  writeOperation(operation, 0, kind, tree.nodes, key, time)
  const offsets = Int32Array.of(0)
  const operations: Operations = { map: tree.nodes, bytes: operation, offsets, from: 0, to: 1, clock: NO_TIME }
  try {
    withRun((run) => new TreeMerge(pages, tree, run, operations, 1, value.bytes.subarray(0, value.length)).apply())
  } finally {
    operation.fill(0)
  }
}
