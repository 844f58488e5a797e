// Applies sorted operations to a B+tree. This is the only way in which its keys change.
import { copyBytes, PAGE_BYTES } from '../../base/bytes.js'
import type { PageEditor } from '../../pagemap/view.js'
import {
  compareKey,
  isPut,
  keyLengthOf,
  keyStart,
  kindOf,
  operationEnd,
  valueStart,
} from '../../transactions/buffer/operation.js'
import type { Operations } from '../../transactions/merge/page-model.js'
import { discardLongValue, writeLongValue } from './long-values.js'
import {
  CELL_HEAD_BYTES,
  cellAt,
  countOf,
  EXTERNAL,
  FORMAT_SHIFT,
  MAX_CELL_BYTES,
  REFERENCE_BYTES,
  search,
  usedBytes,
  writeCellHead,
} from './node.js'
import { RUN_BYTES, type Run } from './run.js'
import type { Tree } from './tree.js'
import { Twig } from './twig.js'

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
  /** A put's value, if that is too long to be copied into the operation. */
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
      const twig = new Twig(this.pages, this.tree, bytes.subarray(keyStart(at), valueStart(bytes, at)))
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

  private applyToTwig(twig: Twig): void {
    const { bytes, offsets } = this.operations
    while (this.room > 0 && this.isBelow(twig.upper)) {
      const at = offsets[this.next]
      const child = twig.childFor(bytes, keyStart(at), keyLengthOf(bytes, at))
      // The last run ended within this leaf, or took it in. The twig must be written before the leaf is found again.
      if (twig.isPassed(child)) break
      this.applyToRun(twig, child)
    }
    twig.finish()
    this.room--
  }

  /** Rewrites a child, and those after it for as long as each has operations. */
  private applyToRun(twig: Twig, first: number): void {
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
    const { run } = this
    const { bytes, offsets } = this.operations
    let passed = 0
    do {
      const at = offsets[this.next]
      const found = leaf < 0 ? -1 : search(run.bytes, leaf, bytes, keyStart(at), keyLengthOf(bytes, at), passed)
      const index = found < 0 ? ~found : found
      run.pushCells(leaf, passed, index)
      passed = found < 0 ? index : index + 1
      const freed =
        found < 0 ? undefined : discardLongValue(this.pages, this.tree, run.bytes, cellAt(run.bytes, leaf, index))
      if (isPut(bytes, at)) run.push(this.makeCell(at, freed))
      this.isRunChanged ||= found >= 0 || isPut(bytes, at)
      this.next++
    } while (this.isBelow(bound) && !this.isRunFull)
    if (leaf >= 0) run.pushCells(leaf, passed, countOf(run.bytes, leaf))
  }

  /**
   * Lays a put out as a cell in the run. A long value goes to the logical pages of the one before, if it fits there.
   */
  private makeCell(at: number, freed: number | undefined): number {
    const { run, value } = this
    const { bytes } = this.operations
    const keyLength = keyLengthOf(bytes, at)
    const length = operationEnd(bytes, at) - keyStart(at)
    const format = kindOf(bytes, at) << FORMAT_SHIFT
    if (value === undefined && CELL_HEAD_BYTES + length <= MAX_CELL_BYTES) {
      const cell = run.extend(CELL_HEAD_BYTES + length)
      writeCellHead(run.bytes, cell, keyLength, format | (length - keyLength))
      copyBytes(bytes, keyStart(at), run.bytes, cell + CELL_HEAD_BYTES, length)
      return cell
    }
    const long = value ?? bytes.subarray(valueStart(bytes, at), operationEnd(bytes, at))
    const cell = run.extend(CELL_HEAD_BYTES + keyLength + REFERENCE_BYTES)
    writeCellHead(run.bytes, cell, keyLength, format | EXTERNAL | REFERENCE_BYTES)
    copyBytes(bytes, keyStart(at), run.bytes, cell + CELL_HEAD_BYTES, keyLength)
    writeLongValue(this.pages, this.tree, run.bytes, cell, long, freed)
    this.room -= Math.ceil(long.length / PAGE_BYTES)
    return cell
  }
}
