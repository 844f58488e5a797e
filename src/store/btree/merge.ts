// Applies sorted operations to a B+tree. This is the only way in which it gets keys.
import { copyBytes, PAGE_BYTES } from '../../base/bytes.js'
import type { PageEditor } from '../../pagemap/view.js'
import {
  compareKey,
  EXPIRING,
  isLivePut,
  keyLengthOf,
  keyStart,
  kindOf,
  operationEnd,
  valueStart,
} from '../../transactions/buffer/operation.js'
import type { Operations } from '../../transactions/merge/page-model.js'
import { searchNode } from './find.js'
import {
  CELL_HEAD_BYTES,
  cellAt,
  countOf,
  dataAt,
  EXPIRES,
  EXTERNAL,
  FORMAT_SHIFT,
  INLINE_KEY_BYTES,
  MAX_CELL_BYTES,
  REFERENCE_BYTES,
  TIME_BYTES,
  usedBytes,
  valueAt,
  writeCellHead,
} from './node.js'
import { discardReferenced, extentAt, isExternal, tailAt, writeExtent } from './references.js'
import { RUN_BYTES, type Run } from './run.js'
import type { Tree } from './tree.js'
import { TwigEditor } from './twig-editor.js'

/** The bits of a cell's information that a put of this kind gives it. */
const infoFor = (kind: number): number => ((kind & 3) << FORMAT_SHIFT) | ((kind & EXPIRING) === 0 ? 0 : EXPIRES)

export class TreeMerge {
  private readonly pages: PageEditor
  private readonly tree: Tree
  private readonly run: Run
  private readonly operations: Operations
  /** The index of the next operation. */
  private next: number
  /** How many more pages it should write. */
  private room: number
  private isRunChanged: boolean = false
  /** A put's value, if that is too long to be copied into the operation. Its expiry is there all the same. */
  private readonly value: Uint8Array | undefined

  constructor(pages: PageEditor, tree: Tree, run: Run, operations: Operations, maxPages: number, value?: Uint8Array) {
    this.pages = pages
    this.tree = tree
    this.run = run
    this.operations = operations
    this.next = operations.from
    this.room = maxPages
    this.value = value
  }

  /** Returns the index of the first operation that is left. */
  apply(): number {
    const { bytes, offsets, to } = this.operations
    while (this.next < to && this.room > 0) {
      const at = offsets[this.next]
      const twig = new TwigEditor(this.pages, this.tree, bytes.subarray(keyStart(at), valueStart(bytes, at)))
      try {
        this.applyToTwig(twig)
      } finally {
        twig.erase()
      }
    }
    return this.next
  }

  /** Whether there is a next operation, and its key lies below a bound. */
  private isBelow(bound: Uint8Array | undefined): boolean {
    const { bytes, offsets, to } = this.operations
    return this.next < to && (bound === undefined || compareKey(bytes, offsets[this.next], bound, 0, bound.length) < 0)
  }

  private applyToTwig(twig: TwigEditor): void {
    const { bytes, offsets } = this.operations
    while (this.room > 0 && this.isBelow(twig.upper)) {
      const at = offsets[this.next]
      const child = twig.childFor(bytes, keyStart(at), keyLengthOf(bytes, at), twig.passed)
      // The last run ended within this leaf, or took it in. The twig must be written before the leaf is found again.
      if (child < twig.passed) break
      this.applyToRun(twig, child)
    }
    twig.finish()
    this.room--
  }

  /** Rewrites a child, and those after it for as long as each has operations. */
  private applyToRun(twig: TwigEditor, first: number): void {
    const { run } = this
    let end = first
    let oldBytes = 0
    run.clear()
    this.isRunChanged = false
    do {
      const leaf = twig.load(run, end)
      oldBytes += leaf < 0 ? 0 : usedBytes(run.bytes, leaf)
      end++
      this.applyToLeaf(leaf, twig.lowerOf(end))
    } while (end < twig.childCount && !this.isRunFull && this.isBelow(twig.lowerOf(end + 1)))
    this.room -= this.isRunChanged ? Math.max(1, twig.replace(run, first, end, oldBytes)) : 0
  }

  private get isRunFull(): boolean {
    return this.run.gatheredBytes >= Math.min(RUN_BYTES, this.room * PAGE_BYTES)
  }

  /**
   * Adds a leaf's cells to the run, changed by the operations below a bound: by at least one, and more until it is
   * full.
   */
  private applyToLeaf(leaf: number, bound: Uint8Array | undefined): void {
    const { run, pages, tree } = this
    const { bytes, offsets, clock } = this.operations
    let passed = 0
    do {
      const at = offsets[this.next]
      const found =
        leaf < 0 ? -1 : searchNode(pages, tree, run.bytes, leaf, bytes, keyStart(at), keyLengthOf(bytes, at), passed)
      const index = found < 0 ? ~found : found
      run.pushCells(leaf, passed, index)
      passed = found < 0 ? index : index + 1
      const old = found < 0 ? -1 : cellAt(run.bytes, leaf, index)
      if (old >= 0) discardReferenced(pages, tree, run.bytes, old)
      const adds = isLivePut(bytes, at, clock)
      if (adds) run.push(this.makeCell(at, old))
      this.isRunChanged ||= found >= 0 || adds
      this.next++
    } while (this.isBelow(bound) && !this.isRunFull)
    if (leaf >= 0) run.pushCells(leaf, passed, countOf(run.bytes, leaf))
  }

  /** Lays a put out as a cell in the run. `old` is the cell that it replaces, or -1. */
  private makeCell(at: number, old: number): number {
    const { run } = this
    const { bytes } = this.operations
    const keyLength = keyLengthOf(bytes, at)
    const length = operationEnd(bytes, at) - keyStart(at)
    const fits = this.value === undefined && keyLength <= INLINE_KEY_BYTES && CELL_HEAD_BYTES + length <= MAX_CELL_BYTES
    if (!fits) return this.makeReferringCell(at, old)
    const cell = run.extend(CELL_HEAD_BYTES + length)
    writeCellHead(run.bytes, cell, keyLength, infoFor(kindOf(bytes, at)) | (length - keyLength))
    copyBytes(bytes, keyStart(at), run.bytes, cell + CELL_HEAD_BYTES, length)
    return cell
  }

  /** The same for a long key or value. A long value goes to the logical pages of the one before, if it fits there. */
  private makeReferringCell(at: number, old: number): number {
    const { run, pages, tree } = this
    const { bytes } = this.operations
    const info = infoFor(kindOf(bytes, at))
    const key = bytes.subarray(keyStart(at), valueStart(bytes, at))
    const tail = key.subarray(INLINE_KEY_BYTES)
    const time = bytes.subarray(
      valueStart(bytes, at),
      valueStart(bytes, at) + ((info & EXPIRES) === 0 ? 0 : TIME_BYTES),
    )
    const data = this.value ?? bytes.subarray(valueStart(bytes, at) + time.length, operationEnd(bytes, at))
    const keyBytes = tail.length === 0 ? key.length : INLINE_KEY_BYTES + REFERENCE_BYTES
    const isInline = CELL_HEAD_BYTES + keyBytes + time.length + data.length <= MAX_CELL_BYTES
    const valueBytes = time.length + (isInline ? data.length : REFERENCE_BYTES)

    const cell = run.extend(CELL_HEAD_BYTES + keyBytes + valueBytes)
    writeCellHead(run.bytes, cell, keyBytes, info | (isInline ? 0 : EXTERNAL) | valueBytes)
    run.bytes.set(key.subarray(0, INLINE_KEY_BYTES), cell + CELL_HEAD_BYTES)
    run.bytes.set(time, valueAt(run.bytes, cell))
    const freed = old >= 0 && isExternal(run.bytes, old) ? extentAt(run.bytes, dataAt(run.bytes, old)) : undefined
    if (isInline) run.bytes.set(data, dataAt(run.bytes, cell))
    else writeExtent(pages, tree, run.bytes, dataAt(run.bytes, cell), data, freed?.first)
    if (tail.length > 0) writeExtent(pages, tree, run.bytes, tailAt(cell), tail)
    this.room -= Math.ceil(tail.length / PAGE_BYTES) + (isInline ? 0 : Math.ceil(data.length / PAGE_BYTES))
    return cell
  }
}
