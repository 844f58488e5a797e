// Changes to the branches of a B+tree. They are rare beside those to leaves, so they work on plain lists of cells.
import { PAGE_BYTES, wipeAll } from '../../base/bytes.js'
import { unlessDamaged } from '../../base/errors.js'
import type { LogicalPage } from '../../base/numbers.js'
import type { PageEditor } from '../../pagemap/view.js'
import { findCuts } from './cuts.js'
import { childOf, makeLink, rekeyed, type Summary } from './links.js'
import { BRANCH, type Cell, cellsOf, keyOf, NO_KEY, NODE_BYTES, POINTER_BYTES, writeNode } from './node.js'
import { brokenIndex, checkDepth, TOP_NODE, type Tree } from './tree.js'
import type { Turn } from './twig.js'

/** A branch this empty joins a neighbour, if together they leave some room. */
const THIN_BYTES = NODE_BYTES * 0.4
const JOINED_BYTES = NODE_BYTES * 0.9

const bytesOf = (cells: readonly Cell[]): number => cells.reduce((sum, cell) => sum + cell.length + POINTER_BYTES, 0)

/** It holds keys in plaintext until `erase`. */
export class Branches {
  private readonly pages: PageEditor
  private readonly tree: Tree
  private readonly copies: Uint8Array[] = []

  constructor(pages: PageEditor, tree: Tree) {
    this.pages = pages
    this.tree = tree
  }

  /** A copy of a node. */
  private read(page: LogicalPage): Uint8Array {
    const copy = this.keep(new Uint8Array(PAGE_BYTES))
    if (!this.pages.readInto(this.tree.nodes, page, copy, 0)) throw brokenIndex()
    return copy
  }

  link(key: Uint8Array, child: LogicalPage, summary?: Summary): Cell {
    return this.keep(makeLink(key, child, summary))
  }

  private keep(copy: Uint8Array): Uint8Array {
    this.copies.push(copy)
    return copy
  }

  private write(page: LogicalPage, type: number, cells: readonly Cell[]): void {
    const node = this.pages.edit(this.tree.nodes, page, true)
    const [first, ...rest] = cells
    writeNode(this.pages.frames.bytes, node, type, type === BRANCH ? [rekeyed(first, NO_KEY), ...rest] : cells)
  }

  /** Gives a branch any number of new cells, and mends the branches above it, which `above` lists from the top down. */
  replace(above: readonly Turn[], page: LogicalPage, cells: readonly Cell[]): void {
    const size = bytesOf(cells)
    if (above.length === 0) {
      if (size > NODE_BYTES) this.replace(above, page, this.split(cells, undefined))
      else this.writeTop(cells)
      return
    }
    if (size > THIN_BYTES && size <= NODE_BYTES) return this.write(page, BRANCH, cells)

    const parent = above[above.length - 1]
    const siblings = cellsOf(this.read(parent.page))
    // The first cell stands for the branch's lower bound, whatever key it came with.
    const bounded = cells.map((cell, index) =>
      index === 0 ? this.keep(rekeyed(cell, keyOf(siblings[parent.index], 0))) : cell,
    )
    if (cells.length === 0) {
      this.pages.discard(this.tree.nodes, page)
      siblings.splice(parent.index, 1)
    } else if (size > NODE_BYTES) {
      siblings.splice(parent.index, 1, ...this.split(bounded, page))
    } else if (![-1, 1].some((side) => this.join(siblings, parent.index, side, bounded))) {
      return this.write(page, BRANCH, cells)
    }
    this.replace(above.slice(0, -1), parent.page, siblings)
  }

  /** Writes cells to several branches, the first of them to `firstPage` if that is given. Returns the links to them. */
  private split(cells: readonly Cell[], firstPage: LogicalPage | undefined): Cell[] {
    const sizes = cells.map((cell) => cell.length + POINTER_BYTES)
    const cuts = findCuts({ sizes, from: 0, to: cells.length }, bytesOf(cells))
    return cuts.slice(0, -1).map((from, index) => {
      const page = (index === 0 ? firstPage : undefined) ?? this.pages.allocate(this.tree.nodes, 1)
      this.write(page, BRANCH, cells.slice(from, cuts[index + 1]))
      return this.link(keyOf(cells[from], 0), page)
    })
  }

  /** Joins a branch with its neighbour on one side, if they fit, and takes the later of the two out of `siblings`. */
  private join(siblings: Cell[], index: number, side: number, cells: readonly Cell[]): boolean {
    const link = siblings[index + side] as Cell | undefined
    // A damaged neighbour is left alone.
    const node = link && unlessDamaged(() => this.read(childOf(link)))
    if (link === undefined || node === undefined) return false
    const other = cellsOf(node)
    other[0] = this.keep(rekeyed(other[0], keyOf(link, 0)))
    if (bytesOf(cells) + bytesOf(other) > JOINED_BYTES) return false
    const left = Math.min(index, index + side)
    this.write(childOf(siblings[left]), BRANCH, side < 0 ? [...other, ...cells] : [...cells, ...other])
    this.pages.discard(this.tree.nodes, childOf(siblings[left + 1]))
    siblings.splice(left + 1, 1)
    return true
  }

  /** A top with one child gives way to that child, unless the child is damaged. */
  private writeTop(cells: readonly Cell[]): void {
    if (cells.length === 0) return this.pages.discard(this.tree.nodes, TOP_NODE)
    let type = BRANCH
    for (let depth = 0; type === BRANCH && cells.length === 1; depth++) {
      const page = childOf(cells[0])
      const child = unlessDamaged(() => this.read(page))
      if (child === undefined) break
      checkDepth(depth)
      type = child[0]
      cells = cellsOf(child)
      this.pages.discard(this.tree.nodes, page)
    }
    this.write(TOP_NODE, type, cells)
  }

  erase(): void {
    wipeAll(this.copies.splice(0))
  }
}
