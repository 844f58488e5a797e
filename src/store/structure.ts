// Checks that a store's B+trees are what docs/format.md describes. Every page here is authentic, so a flaw was written
// by a holder of the key: through a bug, bad memory, or another implementation.
import { PAGE_BYTES, readUint32 } from '../base/bytes.js'
import { hasCode, unlessDamaged } from '../base/errors.js'
import type { LogicalPage } from '../base/numbers.js'
import { changedMaps, differences } from '../pagemap/changes.js'
import { directoryOf, EMPTY_STATE, MAPS_PER_DIRECTORY, NO_ENTRY, pageAt, SYSTEM, VERSIONED } from '../pagemap/entry.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import { PageSet } from '../pagemap/page-set.js'
import type { Location } from '../pagemap/view.js'
import type { Contents } from '../transactions/buffer/contents.js'
import type { Flaw, StructureCheck } from '../upkeep/damage.js'
import { isSameSummary, summarize, type Summary, summaryIn } from './btree/links.js'
import { readKey, stemOf } from './btree/long-keys.js'
import {
  cellAt,
  childAt,
  countOf,
  isShortened,
  isWellFormed,
  keyOf,
  LEAF,
  valueAt,
  valueLengthOf,
} from './btree/node.js'
import { extentAt, referencesIn } from './btree/references.js'
import { MAX_DEPTH, TOP_NODE, type Tree, treeAt } from './btree/tree.js'
import { FIRST_NUMBER, isName, listTrees, namesIn, OWN_KEYS, STORE_DIRECTORIES } from './collections.js'
import { type LostKeys, lowerBoundOf, upperBoundOf } from './lost-keys.js'

/** A node that is due to be checked, and the keys that its parent gives it. */
interface Visit {
  readonly page: LogicalPage
  readonly depth: number
  readonly gte: Buffer | undefined
  readonly lt: Buffer | undefined
  /** Undefined for the top node. */
  readonly parent: Location | undefined
  /** The parent was checked in an earlier state. */
  readonly parentIsKnown: boolean
  /** What the parent says of it. */
  readonly summary?: Summary
}

/** One tree while it is being checked. */
interface TreeWalk {
  readonly tree: Tree
  /** As in `LostKeys`. */
  readonly collection: string | null | undefined
  leafDepth: number | undefined
  /** The last long key so far. Links cannot say how those with one stem are ordered. */
  lastLongKey?: Buffer
  /** Says whether a cell of a leaf is acceptable. */
  acceptCell(node: Buffer, cell: number): boolean
}

/** Pages of an overlay and of its base as numbers of one set. */
const memberFor = ({ page, inBase }: Location): number => 2 * page + Number(inBase)

/** @internal Checks the states of one file. A leaf is skipped where an earlier state had it under the same branch. */
export function createStructureCheck(): StructureCheck<LostKeys> {
  const known = new PageSet(0)
  return { check: (contents, flaws) => new StateCheck(contents, known, flaws).run() }
}

class StateCheck {
  private readonly contents: Contents<FrozenView>
  private readonly view: FrozenView
  private readonly known: PageSet
  private readonly flaws: Flaw<LostKeys>[]
  private readonly owned: PageSet = new PageSet(0)
  /** False once a node goes unread, since the pages that it owns would then look leaked. */
  private complete: boolean = true
  /** One for each depth. */
  private readonly nodes: Buffer[] = []

  constructor(contents: Contents<FrozenView>, known: PageSet, flaws: Flaw<LostKeys>[]) {
    this.contents = contents
    this.view = contents.view
    this.known = known
    this.flaws = flaws
  }

  /** Yields after each node. */
  *run(): Generator<void> {
    try {
      for (const directory of STORE_DIRECTORIES) {
        const trees = new Map<string | null, Tree>(directory === VERSIONED ? [[null, OWN_KEYS]] : [])
        if (this.contents.isMerged) {
          yield* this.checkTree(namesIn(directory), undefined, nameReader(directory, trees))
        } else {
          // In the middle of a merge each tree is sound, but the names in the pages need not agree with the rest.
          this.complete = false
          yield* this.checkTree(namesIn(directory), undefined, () => true)
          for (const [name, tree] of unlessDamaged(() => listTrees(this.contents, [directory])) ?? [])
            trees.set(name, tree)
        }
        for (const [collection, tree] of trees) yield* this.checkTree(tree, collection, () => true)
      }
      if (this.complete) yield* this.findLeaks()
    } finally {
      for (const node of this.nodes) node.fill(0)
    }
  }

  private *checkTree(
    tree: Tree,
    collection: TreeWalk['collection'],
    acceptCell: TreeWalk['acceptCell'],
  ): Generator<void> {
    const top = { page: TOP_NODE, depth: 0, gte: undefined, lt: undefined, parent: undefined, parentIsKnown: false }
    const walk: TreeWalk = { tree, collection, leafDepth: undefined, acceptCell }
    try {
      yield* this.checkNode(walk, top)
    } finally {
      walk.lastLongKey?.fill(0)
    }
  }

  private *checkNode(walk: TreeWalk, visit: Visit): Generator<void> {
    try {
      yield* this.checkReadableNode(walk, visit)
    } catch (error) {
      // A page that does not decrypt has been reported already.
      if (!hasCode(error, 'CORRUPT')) throw error
      this.complete = false
    }
  }

  private *checkReadableNode(walk: TreeWalk, visit: Visit): Generator<void> {
    const { depth, parent } = visit
    const location = this.view.locate(walk.tree.nodes, visit.page)
    // Only an empty tree has no top node.
    if (location === undefined) return parent && this.report(parent, walk, visit)
    if (!this.claim(location) || depth > MAX_DEPTH) return this.report(parent ?? location, walk, visit)
    const isKnown = this.known.has(memberFor(location))
    // The names are needed to find the other trees.
    if (isKnown && visit.parentIsKnown && depth === walk.leafDepth && walk.collection !== undefined) {
      this.complete = false
      return
    }

    this.nodes[depth] ??= Buffer.alloc(PAGE_BYTES)
    const node = this.nodes[depth]
    this.view.readInto(walk.tree.nodes, visit.page, node, 0)
    this.known.add(memberFor(location))
    yield
    if (!isWellFormed(node) || !isInOrder(node, visit)) return this.report(location, walk, visit)
    const isAsSaid =
      visit.summary === undefined || (node[0] === LEAF && isSameSummary(summarize(node, 0), visit.summary))
    if (!isAsSaid) return this.report(parent ?? location, walk, visit)
    if (node[0] === LEAF) {
      walk.leafDepth ??= depth
      if (depth !== walk.leafDepth || !this.checkValues(walk, node)) this.report(location, walk, visit)
      return
    }
    const count = countOf(node, 0)
    for (let index = 0; index < count; index++) {
      const gte = index === 0 ? visit.gte : lowerBoundOf(node, cellAt(node, 0, index))
      const lt = index + 1 < count ? upperBoundOf(node, cellAt(node, 0, index + 1)) : visit.lt
      const page = childAt(node, 0, index)
      const summary = summaryIn(node, cellAt(node, 0, index))
      yield* this.checkNode(walk, {
        page,
        depth: depth + 1,
        gte,
        lt,
        parent: location,
        parentIsKnown: isKnown,
        summary,
      })
    }
  }

  /** Each page that a cell refers to exists, and belongs to no other. Long keys ascend. */
  private checkValues(walk: TreeWalk, node: Buffer): boolean {
    for (let index = 0; index < countOf(node, 0); index++) {
      const cell = cellAt(node, 0, index)
      if (!walk.acceptCell(node, cell)) return false
      if (!referencesIn(node, cell).every((reference) => this.claimExtent(walk.tree, node, reference))) return false
      if (isShortened(node, cell) && !this.followsLastLongKey(walk, node, cell)) return false
    }
    return true
  }

  private claimExtent(tree: Tree, node: Buffer, reference: number): boolean {
    const extent = unlessDamaged(() => extentAt(node, reference))
    if (extent === undefined) return false
    for (let page = extent.first; page < extent.end; page++) {
      const location = this.view.locate(tree.values, page)
      if (location === undefined || !this.claim(location)) return false
    }
    return true
  }

  private followsLastLongKey(walk: TreeWalk, node: Buffer, cell: number): boolean {
    const key = readKey(this.view, walk.tree, node, cell)
    const follows = walk.lastLongKey === undefined || walk.lastLongKey.compare(key) < 0
    walk.lastLongKey?.fill(0)
    walk.lastLongKey = key
    return follows
  }

  /** False if the page has an owner already. */
  private claim(location: Location): boolean {
    if (this.owned.has(memberFor(location))) return false
    this.owned.add(memberFor(location))
    return true
  }

  private report(location: Location, { collection }: TreeWalk, { gte, lt }: Visit): void {
    const keys = collection === undefined ? {} : { collection, ...(gte && { gte }), ...(lt && { lt }) }
    this.flaws.push({ ...location, lost: [keys] })
    this.complete = false
  }

  /** Reports the pages that no tree leads to. */
  private *findLeaks(): Generator<void> {
    const { reader, state } = this.view
    const ignoreDamage = (): void => {}
    for (const { index: map, after: top } of changedMaps(reader, EMPTY_STATE, state, ignoreDamage)) {
      if (directoryOf(map) === SYSTEM) continue
      for (const { after } of differences(reader, NO_ENTRY, top, ignoreDamage)) {
        const location = { page: pageAt(after, 0), inBase: false }
        if (location.page !== 0 && !this.owned.has(memberFor(location))) this.flaws.push({ ...location, lost: [] })
        yield
      }
    }
  }
}

/** Keys ascend, and lie within the bounds. A branch's first key is empty and stands for its lower bound. */
function isInOrder(node: Buffer, { gte, lt }: Visit): boolean {
  const count = countOf(node, 0)
  const keyAt = (index: number): Uint8Array => stemOf(node, cellAt(node, 0, index))
  for (let index = 1; index < count; index++) {
    const order = Buffer.compare(keyAt(index - 1), keyAt(index))
    if (order > 0 || (order === 0 && !isShortened(node, cellAt(node, 0, index)))) return false
  }
  const first = node[0] === LEAF ? 0 : 1
  if (first === 1 && keyAt(0).length > 0) return false
  if (first === count) return true
  return (gte === undefined || gte.compare(keyAt(first)) <= 0) && (lt === undefined || lt.compare(keyAt(count - 1)) > 0)
}

/** Takes the cells of a directory's names in order, and fills `trees`. Each number that was given out stands once. */
function nameReader(directory: number, trees: Map<string | null, Tree>): TreeWalk['acceptCell'] {
  const given = new Set<number>()
  // The first cell holds the next unused number, unless its page is damaged.
  let next = MAPS_PER_DIRECTORY / 2
  return (node, cell) => {
    if (valueLengthOf(node, cell) !== 4) return false
    const key = keyOf(node, cell) as Buffer
    const number = readUint32(node, valueAt(node, cell))
    if (key.length === 0) {
      next = Math.min(next, number)
      return true
    }
    if (number < FIRST_NUMBER || number >= next || given.has(number)) return false
    given.add(number)
    if (isName(key)) trees.set(key.toString(), treeAt(directory, number))
    return true
  }
}
