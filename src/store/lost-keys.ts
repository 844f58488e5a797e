// Names the keys that lay in damaged pages, by the branches above them.
import { PAGE_BYTES } from '../base/bytes.js'
import { unlessDamaged } from '../base/errors.js'
import type { LogicalPage } from '../base/numbers.js'
import { leftoversMapOf } from '../pagemap/entry.js'
import type { View } from '../pagemap/view.js'
import type { Contents } from '../transactions/buffer/contents.js'
import { hits, type Loss } from '../upkeep/verify.js'
import { cellsOf, childOf, keyOf, LEAF } from './btree/node.js'
import { extentOf, readNode, TOP_NODE, type Tree } from './btree/tree.js'
import { listTrees, namesIn, OWN_KEYS, STORE_DIRECTORIES } from './collections.js'

/** One key's value, or every key from `gte` up to `lt`; a bound that is missing is open. */
export interface LostKeys {
  /** Null for the store's own keys. Missing when the names of collections are what cannot be read. */
  readonly collection?: string | null
  readonly key?: Buffer
  readonly gte?: Buffer
  readonly lt?: Buffer
}

const copyOf = (key: Uint8Array): Buffer => Buffer.from(Uint8Array.from(key).buffer)

/** @internal */
export function lostKeys(contents: Contents, loss: Loss): LostKeys[] {
  const { view } = contents
  const named = unlessDamaged(() => listTrees(contents))
  const lost: LostKeys[] = []
  for (const [collection, tree] of [[null, OWN_KEYS] as const, ...(named ?? [])]) {
    if (hits(loss, tree.nodes) || hits(loss, tree.values))
      findIn(view, tree, loss, (keys) => lost.push({ collection, ...keys }))
  }
  const namesHit = STORE_DIRECTORIES.some(
    (directory) => hits(loss, namesIn(directory).nodes) || hits(loss, leftoversMapOf(directory)),
  )
  return namesHit || (named === undefined && lost.length === 0) ? [...lost, {}] : lost
}

function findIn(view: View, tree: Tree, loss: Loss, report: (keys: LostKeys) => void): void {
  const needsLeaves = hits(loss, tree.values)
  let leafDepth = Infinity
  const walk = (page: LogicalPage, depth: number, gte: Buffer | undefined, lt: Buffer | undefined): void => {
    if (hits(loss, tree.nodes, page, page + 1)) return report({ ...(gte && { gte }), ...(lt && { lt }) })
    const node = depth === leafDepth && !needsLeaves ? -1 : (unlessDamaged(() => readNode(view, tree, page)) ?? -1)
    if (node < 0) return
    const copy = Uint8Array.from(view.frames.bytes.subarray(node, node + PAGE_BYTES))
    const cells = cellsOf(copy)
    if (copy[0] === LEAF) leafDepth = depth
    cells.forEach((cell, index) => {
      if (copy[0] === LEAF) {
        const extent = extentOf(cell, 0)
        if (extent && hits(loss, tree.values, extent.first, extent.end)) report({ key: copyOf(keyOf(cell, 0)) })
        return
      }
      const upTo = index + 1 < cells.length ? copyOf(keyOf(cells[index + 1], 0)) : lt
      walk(childOf(cell), depth + 1, index === 0 ? gte : copyOf(keyOf(cell, 0)), upTo)
    })
    copy.fill(0)
  }
  walk(TOP_NODE, 0, undefined, undefined)
}
