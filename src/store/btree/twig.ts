// A twig is a lowest branch: one whose children are leaves. Whatever works on many leaves goes through a tree one twig
// at a time, from left to right. A tree without a branch has a stand-in, whose one child is the top node.
import { copyBytes, PAGE_BYTES, wipeAll } from '../../base/bytes.js'
import type { LogicalPage } from '../../base/numbers.js'
import type { View } from '../../pagemap/view.js'
import type { Bounds } from '../../transactions/buffer/cursor.js'
import { childFor, firstFrom, searchNode, searchPage } from './find.js'
import { type Summary, summaryIn } from './links.js'
import { readBound } from './long-keys.js'
import { cellAt, childAt, countOf, isShortened, keyOf, LEAF, NO_KEY } from './node.js'
import { brokenIndex, checkDepth, readNode, TOP_NODE, type Tree } from './tree.js'

/** A branch on the way down, and which of its children was taken. */
export interface Turn {
  readonly page: LogicalPage
  readonly index: number
}

/** It holds keys in plaintext until `erase`. */
export class Twig {
  /** Zero if the tree is empty. */
  readonly childCount: number
  /** The least key of the next twig, if there is one. */
  readonly upper: Uint8Array | undefined
  protected readonly tree: Tree
  /** From the top down. The last is the twig itself. */
  protected readonly path: Turn[] = []
  /** A copy of the twig. Undefined for a stand-in. */
  protected readonly node: Uint8Array | undefined
  private readonly view: View
  private readonly copies: Uint8Array[] = []
  /** By child: the key that its shortened link stands for. */
  private readonly bounds: Map<number, Uint8Array> = new Map()

  /** Finds the twig of a key. */
  constructor(view: View, tree: Tree, key: Uint8Array) {
    const { path } = this
    this.view = view
    this.tree = tree
    const isEmpty = readNode(view, tree, TOP_NODE) < 0
    /** The lowest branch so far in which the way down has a right neighbour; and the same without the last one. */
    let bounding: Turn | undefined
    let boundingAbove: Turn | undefined
    for (let page = TOP_NODE; !isEmpty && !this.isLeaf(page);) {
      const turn = { page, index: childFor(searchPage(view, tree, page, key)) }
      const node = readNode(view, tree, page)
      const { bytes } = view.frames
      if (turn.index < 0) throw brokenIndex()
      checkDepth(path.push(turn))
      boundingAbove = bounding
      if (turn.index + 1 < countOf(bytes, node)) bounding = turn
      if (summaryIn(bytes, cellAt(bytes, node, turn.index)) !== undefined) break
      page = childAt(bytes, node, turn.index)
    }
    this.upper = boundingAbove && this.boundIn(this.copyOf(boundingAbove.page), boundingAbove.index + 1)
    this.node = path.length === 0 ? undefined : this.copyOf(path[path.length - 1].page)
    this.childCount = this.node === undefined ? Number(!isEmpty) : countOf(this.node, 0)
    // Whoever goes on from `upper` would never come to an end.
    if (this.upper !== undefined && Buffer.compare(key, this.upper) >= 0) throw brokenIndex()
  }

  private isLeaf(page: LogicalPage): boolean {
    const node = readNode(this.view, this.tree, page)
    return this.view.frames.bytes[node] === LEAF
  }

  private copyOf(page: LogicalPage): Uint8Array {
    const node = readNode(this.view, this.tree, page)
    const copy = new Uint8Array(PAGE_BYTES)
    copyBytes(this.view.frames.bytes, node, copy, 0, PAGE_BYTES)
    this.copies.push(copy)
    return copy
  }

  private boundIn(branch: Uint8Array, index: number): Uint8Array {
    const link = cellAt(branch, 0, index)
    if (!isShortened(branch, link)) return keyOf(branch, link)
    const bound = readBound(this.view, this.tree, branch, link)
    this.copies.push(bound)
    return bound
  }

  /**
   * The child that holds a key of this twig. It looks at no link before `from`, and so may give the child before that.
   */
  childFor(key: Uint8Array, start: number, length: number, from: number = 0): number {
    const { view, tree, node } = this
    return node === undefined ? 0 : childFor(searchNode(view, tree, node, 0, key, start, length, from))
  }

  /** How many children may hold keys below a bound. */
  countBelow(bound: Uint8Array | undefined): number {
    const { view, tree, node } = this
    if (node === undefined || bound === undefined) return this.childCount
    return firstFrom(searchNode(view, tree, node, 0, bound, 0, bound.length))
  }

  /** The least key of a child that has not been replaced. Past the last child it is `upper`. */
  lowerOf(child: number): Uint8Array | undefined {
    const { node, bounds } = this
    if (child >= this.childCount) return this.upper
    if (node === undefined) return NO_KEY
    const bound = bounds.get(child) ?? this.boundIn(node, child)
    if (isShortened(node, cellAt(node, 0, child))) bounds.set(child, bound)
    return bound
  }

  pageOf(child: number): LogicalPage {
    return this.node === undefined ? TOP_NODE : childAt(this.node, 0, child)
  }

  /** Undefined if only the leaf itself can tell. */
  summaryOf(child: number): Summary | undefined {
    return this.node && summaryIn(this.node, cellAt(this.node, 0, child))
  }

  erase(): void {
    wipeAll(this.copies.splice(0))
  }
}

/** The children of a twig that may hold keys within some bounds. */
export interface Stretch<T extends Twig> {
  readonly twig: T
  readonly first: number
  readonly end: number
  /** The bounds, if they may cut this child. Undefined for one that lies within them. */
  boundsOf(child: number): Bounds | undefined
}

/** Visits the twigs within some bounds. `visit` may change the tree. */
export function eachTwig<T extends Twig>(
  find: (key: Uint8Array) => T,
  { lower, upper }: Bounds,
  visit: (stretch: Stretch<T>) => void,
): void {
  const isBelowUpper = (key: Uint8Array): boolean => upper === undefined || Buffer.compare(key, upper) < 0
  for (let key: Uint8Array | undefined = Uint8Array.from(lower); key !== undefined && isBelowUpper(key);) {
    const from: Uint8Array = key
    const twig = find(from)
    try {
      key = twig.upper && Uint8Array.from(twig.upper)
      const isLast = key === undefined || !isBelowUpper(key)
      const first = twig.childFor(from, 0, from.length)
      const end = twig.countBelow(isLast ? upper : undefined)
      const isCut = (child: number): boolean => child === first || (isLast && child === end - 1)
      visit({ twig, first, end, boundsOf: (child) => (isCut(child) ? { lower: from, upper } : undefined) })
    } finally {
      twig.erase()
      from.fill(0)
    }
  }
}
