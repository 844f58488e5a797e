// Counts a collection's entries. A leaf is read only where its summary cannot tell: at the two bounds, where an entry
// has expired, and where operations wait to be merged into it.
import type { LogicalPage } from '../base/numbers.js'
import type { View } from '../pagemap/view.js'
import type { Contents } from '../transactions/buffer/contents.js'
import { type Bounds, OperationCursor } from '../transactions/buffer/cursor.js'
import { compareKey, isLivePut, keyLengthOf, keyStart } from '../transactions/buffer/operation.js'
import { NONE } from '../transactions/buffer/write-buffer.js'
import type { Clock } from '../transactions/clock.js'
import { firstFrom, searchNode, searchPage } from './btree/find.js'
import { cellAt, countOf, INLINE_KEY_BYTES, NEVER } from './btree/node.js'
import { readNode, type Tree } from './btree/tree.js'
import { eachTwig, type Stretch, Twig } from './btree/twig.js'
import { isLiveCell } from './entries.js'

/** `clock` must stand still. */
export function countEntries(contents: Contents, tree: Tree, bounds: Bounds, clock: Clock): number {
  if (bounds.upper !== undefined && Buffer.compare(bounds.lower, bounds.upper) >= 0) return 0
  const { view } = contents
  const operations = new OperationCursor(contents, tree.nodes, bounds, false)
  const counter = new Counter(view, tree, operations, clock)
  if (!operations.hidesPages) {
    eachTwig(
      (key) => new Twig(view, tree, key),
      bounds,
      (stretch) => counter.addTwig(stretch),
    )
  }
  while (operations.at !== NONE) counter.addOperation()
  return counter.total
}

class Counter {
  total: number = 0
  private readonly view: View
  private readonly tree: Tree
  private readonly operations: OperationCursor
  private readonly clock: Clock

  constructor(view: View, tree: Tree, operations: OperationCursor, clock: Clock) {
    this.view = view
    this.tree = tree
    this.operations = operations
    this.clock = clock
  }

  addTwig({ twig, first, end, boundsOf }: Stretch<Twig>): void {
    for (let child = first; child < end; child++) {
      const cut = boundsOf(child)
      const summary = cut === undefined ? twig.summaryOf(child) : undefined
      const isCurrent =
        summary !== undefined && (summary.earliestExpiry === NEVER || summary.earliestExpiry > this.clock.now())
      if (isCurrent) this.total += summary.count
      else this.addCells(twig.pageOf(child), cut)
      if (this.operations.at !== NONE) this.addOperationsOn(twig.pageOf(child), twig.lowerOf(child + 1))
    }
  }

  private addCells(page: LogicalPage, cut: Bounds | undefined): void {
    const { view, tree } = this
    const from = cut === undefined ? 0 : firstFrom(searchPage(view, tree, page, cut.lower))
    const to = cut?.upper === undefined ? undefined : firstFrom(searchPage(view, tree, page, cut.upper))
    const leaf = readNode(view, tree, page)
    const { bytes } = view.frames
    for (let index = from, end = to ?? countOf(bytes, leaf); index < end; index++) {
      if (isLiveCell(bytes, cellAt(bytes, leaf, index), this.clock)) this.total++
    }
  }

  /** Adds the operations below a bound, and takes off the cells of a leaf that they hide. */
  private addOperationsOn(page: LogicalPage, bound: Uint8Array | undefined): void {
    const { view, tree, operations } = this
    let leaf = -1
    let passed = 0
    while (operations.at !== NONE) {
      const { bytes, at } = operations
      if (bound !== undefined && compareKey(bytes, at, bound, 0, bound.length) >= 0) return
      if (leaf < 0) leaf = readNode(view, tree, page)
      const length = keyLengthOf(bytes, at)
      const found = searchNode(view, tree, view.frames.bytes, leaf, bytes, keyStart(at), length, passed)
      if (length > INLINE_KEY_BYTES) leaf = readNode(view, tree, page)
      const { bytes: frames } = view.frames
      if (found >= 0 && isLiveCell(frames, cellAt(frames, leaf, found), this.clock)) this.total--
      passed = firstFrom(found)
      this.addOperation()
    }
  }

  /** A merge would spare the next count this step, so it brings the merge nearer, as a scan's deleted keys do. */
  addOperation(): void {
    const { operations } = this
    if (isLivePut(operations.bytes, operations.at, this.clock)) this.total++
    operations.skip()
  }
}
