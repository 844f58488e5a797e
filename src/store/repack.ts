// Repacks every tree of a store, a run of leaves at a time. Writes may go on between the steps.
import type { MapId } from '../base/numbers.js'
import { unlessDamaged } from '../base/errors.js'
import { HEIGHT_AT } from '../pagemap/entry.js'
import { isDiskFull } from '../pagemap/space.js'
import { countMapPages } from '../pagemap/walk.js'
import type { TransactionManager } from '../transactions/manager.js'
import { NO_KEY } from './btree/node.js'
import { type Renumbering, repackRun } from './btree/repack.js'
import type { Tree } from './btree/tree.js'
import { listTrees, OWN_KEYS } from './collections.js'
import { withRun } from './page-model.js'

const STEP_PAGES = 96
/** What a step is tried with on a full disk. */
const LEAST_STEP_PAGES = 6
/** A map is sparse when it has fewer pages of data than this for each node. A full node has 128. */
const SPARSE_PAGES_PER_NODE = 48

/** Yields after each step. It stops at damage, or when the disk is too full. */
export function* repackStore(file: TransactionManager): Generator<void> {
  const trees = unlessDamaged(() => [...listTrees(file.contents).values()]) ?? []
  for (const tree of [OWN_KEYS, ...trees]) yield* repackTree(file, tree)
}

function* repackTree(file: TransactionManager, tree: Tree): Generator<void> {
  const renumbering = { nodes: isSparse(file, tree.nodes), values: isSparse(file, tree.values) }
  let stepPages = STEP_PAGES
  let isFirst = true
  for (let key: Uint8Array | undefined = NO_KEY; key !== undefined;) {
    const from: Uint8Array = key
    try {
      key = unlessDamaged(() => step(file, tree, from, renumbering, stepPages, isFirst))
      from.fill(0)
      isFirst = false
    } catch (error) {
      if (!isDiskFull(error, file.vault)) throw error
      if (stepPages === LEAST_STEP_PAGES) return
      stepPages = LEAST_STEP_PAGES
    }
    yield
  }
}

function step(
  file: TransactionManager,
  tree: Tree,
  key: Uint8Array,
  renumbering: Renumbering,
  stepPages: number,
  isFirst: boolean,
): Uint8Array | undefined {
  return file.rearrange(stepPages, (pages) => {
    if (isFirst && renumbering.nodes) pages.allocateFromStart(tree.nodes)
    if (isFirst && renumbering.values) pages.allocateFromStart(tree.values)
    return withRun((run) => repackRun(pages, tree, run, key, renumbering, stepPages))
  })
}

function isSparse(file: TransactionManager, map: MapId): boolean {
  const view = file.pages.viewOf()
  const count = (): boolean => {
    const top = view.topOf(map)
    const { nodes, dataPages } = countMapPages(view.reader, top)
    return top[HEIGHT_AT] > 1 && dataPages < (nodes - 1) * SPARSE_PAGES_PER_NODE
  }
  return unlessDamaged(count) ?? false
}
