// Names the keys that lay in damaged pages, by the branches above them.
import { PAGE_BYTES, pastPrefix } from '../base/bytes.js'
import { unlessDamaged } from '../base/errors.js'
import type { LogicalPage } from '../base/numbers.js'
import { leftoversMapOf } from '../pagemap/entry.js'
import type { View } from '../pagemap/view.js'
import type { Contents } from '../transactions/buffer/contents.js'
import { hits, type Loss } from '../upkeep/verify.js'
import { childOf } from './btree/links.js'
import { readKey, stemOf } from './btree/long-keys.js'
import { type Cell, cellsOf, isShortened, keyOf, LEAF } from './btree/node.js'
import { extentAt, referencesIn } from './btree/references.js'
import { readNode, TOP_NODE, type Tree } from './btree/tree.js'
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

/** @internal The least key that a cell may stand for. Of a long key, it tells only the stem. */
export const lowerBoundOf = (bytes: Uint8Array, cell: number): Buffer => copyOf(stemOf(bytes, cell))

/** @internal The same for the greatest, or one past it. Undefined is no bound. */
export function upperBoundOf(bytes: Uint8Array, cell: number): Buffer | undefined {
  const bound = isShortened(bytes, cell) ? pastPrefix(stemOf(bytes, cell)) : keyOf(bytes, cell)
  return bound && copyOf(bound)
}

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
  const isHit = (cell: Cell): boolean =>
    referencesIn(cell, 0).some((at) => hits(loss, tree.values, extentAt(cell, at).first, extentAt(cell, at).end))
  // Without the tail of a long key, the keys with its stem cannot be told apart.
  const describe = (cell: Cell): LostKeys => {
    const key = unlessDamaged(() => readKey(view, tree, cell, 0))
    const lt = upperBoundOf(cell, 0)
    return key === undefined ? { gte: lowerBoundOf(cell, 0), ...(lt && { lt }) } : { key }
  }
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
        if (isHit(cell)) report(describe(cell))
        return
      }
      const upTo = index + 1 < cells.length ? upperBoundOf(cells[index + 1], 0) : lt
      walk(childOf(cell), depth + 1, index === 0 ? gte : lowerBoundOf(cell, 0), upTo)
    })
    copy.fill(0)
  }
  walk(TOP_NODE, 0, undefined, undefined)
}
