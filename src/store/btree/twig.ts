// A twig is a lowest branch: one whose children are leaves. A tree is changed one twig at a time, from left to right.
// Runs of its leaves are replaced, and then the twig is written once. A tree without a branch has a stand-in.
import { unlessDamaged } from '../../base/errors.js'
import type { LogicalPage } from '../../base/numbers.js'
import type { PageEditor } from '../../pagemap/view.js'
import { Branches, type Turn } from './branches.js'
import {
  type Cell,
  cellAt,
  cellsOf,
  childAt,
  countOf,
  keyOf,
  LEAF,
  NO_KEY,
  NODE_BYTES,
  search,
  usedBytes,
} from './node.js'
import type { Run } from './run.js'
import { checkDepth, readNode, TOP_NODE, type Tree } from './tree.js'

/** Some children, and the links that take their place. */
interface Replacement {
  readonly from: number
  readonly to: number
  readonly links: Cell[]
}

/** It holds keys in plaintext until `erase`. */
export class Twig {
  readonly childCount: number
  /** The least key of the next twig, if there is one. */
  readonly upper: Uint8Array | undefined
  private readonly pages: PageEditor
  private readonly tree: Tree
  private readonly branches: Branches
  /** From the top down. The last is the twig itself. */
  private readonly path: Turn[] = []
  /** A copy of the twig. Undefined in a tree without a branch, whose top node is then the one child. */
  private readonly node: Uint8Array | undefined
  private readonly isEmpty: boolean
  private readonly replacements: Replacement[] = []
  /** The children before this one are done with. */
  private passed: number = 0

  /** Finds the twig of a key. */
  constructor(pages: PageEditor, tree: Tree, key: Uint8Array) {
    const { path } = this
    this.pages = pages
    this.tree = tree
    this.branches = new Branches(pages, tree)
    let node = readNode(pages, tree, TOP_NODE)
    /** The lowest branch so far in which the way down has a right neighbour; and the same without the last one. */
    let bounding: Turn | undefined
    let boundingAbove: Turn | undefined
    this.isEmpty = node < 0
    for (let page = TOP_NODE; node >= 0 && pages.frames.bytes[node] !== LEAF; node = readNode(pages, tree, page)) {
      const { bytes } = pages.frames
      const found = search(bytes, node, key, 0, key.length)
      const turn = { page, index: found >= 0 ? found : ~found - 1 }
      checkDepth(path.push(turn))
      boundingAbove = bounding
      if (turn.index + 1 < countOf(bytes, node)) bounding = turn
      page = childAt(bytes, node, turn.index)
    }
    this.node = path.length === 0 ? undefined : this.branches.read(path[path.length - 1].page)
    this.childCount = this.node === undefined ? 1 : countOf(this.node, 0)
    if (boundingAbove === undefined) return
    const above = this.branches.read(boundingAbove.page)
    this.upper = keyOf(above, cellAt(above, 0, boundingAbove.index + 1))
  }

  /** The child that holds a key of this twig. */
  childFor(key: Uint8Array, start: number, length: number): number {
    const found = this.node === undefined ? 0 : search(this.node, 0, key, start, length)
    return found >= 0 ? found : ~found - 1
  }

  /** The least key of a child. Past the last child it is `upper`. */
  lowerOf(child: number): Uint8Array | undefined {
    if (child === this.childCount) return this.upper
    return this.node === undefined ? NO_KEY : keyOf(this.node, cellAt(this.node, 0, child))
  }

  pageOf(child: number): LogicalPage {
    return this.node === undefined ? TOP_NODE : childAt(this.node, 0, child)
  }

  /** Copies a child into a run, and returns its offset there; or -1 if the tree is empty. */
  load(run: Run, child: number): number {
    return this.isEmpty ? -1 : run.load(this.pages, this.tree, this.pageOf(child))
  }

  /**
   * Writes a run in place of the children from `from` up to `to`, whose cells took `oldBytes`. With `renumbers` the
   * leaves get the next unused logical pages, and not those that they had. Returns how many leaves it wrote.
   */
  replace(run: Run, from: number, to: number, oldBytes: number, renumbers: boolean = false): number {
    const { pages, tree } = this
    const { leafCount } = run
    const isThin = run.cellBytes < Math.min(oldBytes, (leafCount - 0.3) * NODE_BYTES)
    if (leafCount > to - from || isThin) {
      if (from > this.passed && this.absorb(run, from - 1, true, leafCount)) from--
      else if (to < this.childCount && this.absorb(run, to, false, leafCount)) to++
    }
    this.passed = to

    const cuts = run.cut()
    const count = cuts.length - 1
    // A top leaf that has become several leaves gives its page to the branch above them.
    const oldCount = this.node === undefined ? Number(count <= 1) : to - from
    const keptCount = renumbers && this.node !== undefined ? 0 : Math.min(count, oldCount)
    for (let index = keptCount; index < oldCount; index++) pages.discard(tree.nodes, this.pageOf(from + index))
    const isSamePage = count === 1 && oldCount === 1 && keptCount === 1
    const links: Cell[] = []
    for (let index = 0; index < count; index++) {
      const page = index < keptCount ? this.pageOf(from + index) : pages.allocate(tree.nodes, 1)
      const node = pages.edit(tree.nodes, page, true)
      run.writeLeaf(pages.frames.bytes, node, cuts[index], cuts[index + 1])
      if (isSamePage) return 1
      links.push(
        this.branches.link(index === 0 ? (this.lowerOf(from) as Uint8Array) : run.separatorBefore(cuts[index]), page),
      )
    }
    this.replacements.push({ from, to, links })
    return count
  }

  /** A neighbour joins a run if that saves a leaf. So ascending keys fill their leaves, and thin ones go. */
  private absorb(run: Run, child: number, isBefore: boolean, leafCount: number): boolean {
    // A damaged neighbour is left alone.
    const leaf = unlessDamaged(() => this.load(run, child))
    if (leaf === undefined || run.cellBytes + usedBytes(run.bytes, leaf) > leafCount * NODE_BYTES) return false
    return run.absorb(leaf, isBefore, leafCount)
  }

  /** Whether a child has been replaced, perhaps as the neighbour of a run. */
  isPassed(child: number): boolean {
    return child < this.passed
  }

  /** Writes the twig, and the branches above it, if its links have changed. */
  finish(): void {
    if (this.replacements.length === 0) return
    const cells = this.node === undefined ? [] : cellsOf(this.node)
    for (const { from, to, links } of this.replacements.toReversed()) cells.splice(from, to - from, ...links)
    this.branches.replace(this.path.slice(0, -1), this.path.at(-1)?.page ?? TOP_NODE, cells)
  }

  erase(): void {
    this.branches.erase()
  }
}
