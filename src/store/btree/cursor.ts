import type { LogicalPage } from '../../base/numbers.js'
import type { View } from '../../pagemap/view.js'
import type { Bounds } from '../../transactions/buffer/cursor.js'
import { childFor, firstFrom, searchPage } from './find.js'
import { cellAt, childAt, countOf, LEAF } from './node.js'
import { checkDepth, readNode, TOP_NODE, type Tree } from './tree.js'

/** The cells of one node that lie within the bounds. */
interface Stretch {
  readonly page: LogicalPage
  /** The next index to visit, and the one to stop at. */
  next: number
  readonly stop: number
}

/**
 * Visits the cells within some bounds in order. It holds page numbers and never an offset, so it goes on in any view
 * with the same pages. It reads no node that lies outside the bounds, so damage there does not stop it.
 */
export class Cursor {
  private readonly tree: Tree
  private readonly bounds: Bounds
  private readonly step: 1 | -1
  private readonly branches: Stretch[] = []
  private leaf: Stretch = { page: TOP_NODE, next: 0, stop: 0 }
  private started: boolean = false

  constructor(tree: Tree, bounds: Bounds, reverse: boolean) {
    this.tree = tree
    this.bounds = bounds
    this.step = reverse ? -1 : 1
  }

  /** The offset of the next cell in the frames, or -1 at the end. */
  peek(view: View): number {
    while (this.leaf.next === this.leaf.stop) if (!this.advance(view)) return -1
    const { leaf } = this
    const node = readNode(view, this.tree, leaf.page)
    return cellAt(view.frames.bytes, node, leaf.next)
  }

  /** Passes the cell that `peek` gave. */
  skip(): void {
    this.leaf.next += this.step
  }

  /** Enters the next node. */
  private advance(view: View): boolean {
    const { branches, tree } = this
    if (!this.started) {
      this.started = true
      return this.enter(view, TOP_NODE)
    }
    for (; branches.length > 0; branches.pop()) {
      const branch = branches[branches.length - 1]
      if (branch.next === branch.stop) continue
      const node = readNode(view, tree, branch.page)
      const page = childAt(view.frames.bytes, node, branch.next)
      branch.next += this.step
      return this.enter(view, page)
    }
    return false
  }

  private enter(view: View, page: LogicalPage): boolean {
    const node = readNode(view, this.tree, page)
    if (node < 0) return false
    const { tree } = this
    const { lower, upper } = this.bounds
    const isLeaf = view.frames.bytes[node] === LEAF
    const count = countOf(view.frames.bytes, node)
    const found = lower.length === 0 ? 0 : searchPage(view, tree, page, lower)
    const first = isLeaf ? firstFrom(found) : childFor(found)
    const end = Math.max(first, upper === undefined ? count : firstFrom(searchPage(view, tree, page, upper)))
    const stretch = this.step === 1 ? { page, next: first, stop: end } : { page, next: end - 1, stop: first - 1 }
    if (isLeaf) this.leaf = stretch
    else checkDepth(this.branches.push(stretch))
    return true
  }
}
