// Changes the leaves of one twig. Runs of them are replaced from left to right, and then the twig is written once.
import { unlessDamaged } from '../../base/errors.js'
import type { PageEditor } from '../../pagemap/view.js'
import { Branches } from './branches.js'
import { isSameSummary, summarize } from './links.js'
import { type Cell, cellAt, cellsOf, keyOf, NO_KEY, NODE_BYTES, usedBytes } from './node.js'
import type { Run } from './run.js'
import { TOP_NODE, type Tree } from './tree.js'
import { Twig } from './twig.js'

/** Some children, and the links that take their place. */
interface Replacement {
  readonly from: number
  readonly to: number
  readonly links: Cell[]
}

export class TwigEditor extends Twig {
  private readonly pages: PageEditor
  private readonly branches: Branches
  private readonly replacements: Replacement[] = []
  private passedCount: number = 0

  constructor(pages: PageEditor, tree: Tree, key: Uint8Array) {
    super(pages, tree, key)
    this.pages = pages
    this.branches = new Branches(pages, tree)
  }

  /** The children before this one are done with. The last of them may have been the neighbour of a run. */
  get passed(): number {
    return this.passedCount
  }

  /** Copies a child into a run, and returns its offset there; or -1 if the tree is empty. */
  load(run: Run, child: number): number {
    return this.childCount === 0 ? -1 : run.load(this.pages, this.tree, this.pageOf(child))
  }

  /**
   * Writes a run in place of the children from `from` up to `to`, whose cells took `oldBytes`. With `renumbers` the
   * leaves get the next unused logical pages, and not those that they had. Returns how many leaves it wrote.
   */
  replace(run: Run, from: number, to: number, oldBytes: number, renumbers: boolean = false): number {
    const { pages, tree, node } = this
    const { leafCount } = run
    const isThin = run.cellBytes < Math.min(oldBytes, (leafCount - 0.3) * NODE_BYTES)
    if (leafCount > to - from || isThin) {
      if (from > this.passedCount && this.absorb(run, from - 1, true, leafCount)) from--
      else if (to < this.childCount && this.absorb(run, to, false, leafCount)) to++
    }
    this.passedCount = to

    const cuts = run.cut()
    const count = cuts.length - 1
    // A top leaf that has become several leaves gives its page to the branch above them.
    const oldCount = node === undefined ? Number(count <= 1) : to - from
    const keptCount = renumbers && node !== undefined ? 0 : Math.min(count, oldCount)
    for (let index = keptCount; index < oldCount; index++) pages.discard(tree.nodes, this.pageOf(from + index))
    const isSamePage = count === 1 && oldCount === 1 && keptCount === 1
    const firstKey = node === undefined ? NO_KEY : keyOf(node, cellAt(node, 0, from))
    const links: Cell[] = []
    for (let index = 0; index < count; index++) {
      const page = index < keptCount ? this.pageOf(from + index) : pages.allocate(tree.nodes, 1)
      const leaf = pages.edit(tree.nodes, page, true)
      run.writeLeaf(pages.frames.bytes, leaf, cuts[index], cuts[index + 1])
      const summary = summarize(pages.frames.bytes, leaf)
      if (isSamePage && (node === undefined || isSameSummary(summary, this.summaryOf(from)))) return 1
      links.push(this.branches.link(index === 0 ? firstKey : run.separatorBefore(cuts[index]), page, summary))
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

  /** Writes the twig, and the branches above it, if its links have changed. */
  finish(): void {
    if (this.replacements.length === 0) return
    const cells = this.node === undefined ? [] : cellsOf(this.node)
    for (const { from, to, links } of this.replacements.toReversed()) cells.splice(from, to - from, ...links)
    this.branches.replace(this.path.slice(0, -1), this.path.at(-1)?.page ?? TOP_NODE, cells)
  }

  override erase(): void {
    super.erase()
    this.branches.erase()
  }
}
