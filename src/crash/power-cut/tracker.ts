// Replays a log of events and knows, after each one, which writes are durable and which a power cut could still lose.
//
// Terms (models.ts defines blocks and atoms):
// - The *visible* image is what loads return. The *durable* image is what a power cut is certain to keep.
// - A *piece* is the part of one store that lies in one page. Its atoms are *pending* while they may be lost.
// - A *moment* is the two images and the pending pieces at one crash point.
//
// Invariants:
// 1. The pieces of a page are in program order.
// 2. An atom is pending in a piece until that version of it, or a later one, is guaranteed.
// 3. Unless a shrink is pending, the durable image with every piece applied in order is the visible image.
import { isZero, PAGE_BYTES } from '../../base/bytes.js'
import type { Event } from '../simulation/events.js'
import type { Image } from '../simulation/image.js'
import { Page, ZERO_PAGE } from '../simulation/page.js'
import { both, copyAtoms, differing, either, isEmpty, type Mask, rangeMask, without } from './masks.js'
import type { Rules } from './models.js'

/** The part of one store that lies in one page. */
export interface Piece {
  /** A `resize` here stands for the zeros that growth puts over what an earlier shrink cut off. */
  readonly event: Event
  readonly pageNumber: number
  /** The page as it read after the store, so that an atom only ever takes a value that it really had. */
  version: Page
  pending: Mask
  /** The sync that covered it failed. As on Linux, no later sync makes it durable. */
  abandoned: boolean
}

/** The state of a medium at one crash point. It is a copy, which later events do not change. */
export interface Moment {
  readonly rules: Rules
  readonly durable: Image
  readonly visible: Image
  /** The pieces of each page are together. */
  readonly pieces: readonly Piece[]
  /** The resizes that are not durable yet. */
  readonly resizes: readonly Event[]
}

/** A moment at which nothing is pending. */
export function atRest(rules: Rules, image: Image): Moment {
  return { rules, durable: image, visible: image, pieces: [], resizes: [] }
}

export class Tracker {
  private readonly rules: Rules
  private readonly durable: Image
  private readonly visible: Image
  private readonly pages: Map<number, Piece[]> = new Map()
  private resizes: Event[]
  /** For each thread, what its next fence will make durable. */
  private readonly queues: Map<number, Map<Piece, Mask>> = new Map()
  private readonly keepsSilentStores: boolean

  /** A store of what is already durable cannot change an image, and is dropped unless `keepsSilentStores`. */
  constructor(start: Moment, keepsSilentStores: boolean = false) {
    this.rules = start.rules
    this.durable = start.durable.fork()
    this.visible = start.visible.fork()
    this.resizes = [...start.resizes]
    this.keepsSilentStores = keepsSilentStores
    for (const piece of start.pieces) this.add({ ...piece })
  }

  moment(): Moment {
    const pieces: Piece[] = []
    for (const list of this.pages.values()) for (const piece of list) pieces.push({ ...piece })
    const { rules, durable, visible, resizes } = this
    return { rules, durable: durable.fork(), visible: visible.fork(), pieces, resizes: [...resizes] }
  }

  /** Returns false for a flush or fence that had nothing to do. */
  apply(event: Event): boolean {
    if (event.kind === 'flush') return this.flush(event)
    if (event.kind === 'fence') return this.fence(event)
    if (event.kind === 'restart') this.queues.clear()
    else if (event.kind === 'resize' && !event.failed) this.resize(event)
    else if (event.bytes) this.write(event, event.bytes)
    return true
  }

  private write(event: Event, bytes: Uint8Array): void {
    for (let done = 0; done < bytes.length;) {
      const start = (event.offset + done) % PAGE_BYTES
      const count = Math.min(bytes.length - done, PAGE_BYTES - start)
      const pageNumber = (event.offset + done - start) / PAGE_BYTES
      const [before, part] = [this.visible.page(pageNumber), bytes.subarray(done, done + count)]
      if (!before.holds(part, start)) {
        const version = new Page(count === PAGE_BYTES ? undefined : before)
        version.bytes.set(part, start)
        this.visible.setPage(pageNumber, version)
      }
      this.track(event, pageNumber, rangeMask(this.rules, start, start + count))
      done += count
    }
  }

  private track(event: Event, pageNumber: number, written: Mask): void {
    const version = this.visible.page(pageNumber)
    let pending = written
    if (!this.keepsSilentStores) {
      pending = differing(this.rules, written, this.durable.page(pageNumber), version)
      for (const earlier of this.pages.get(pageNumber) ?? []) pending = either(pending, both(written, earlier.pending))
      if (isEmpty(pending)) return
    }
    const piece = { event, pageNumber, version, pending, abandoned: false }
    this.add(piece)
    if (event.kind === 'stream') this.queueOf(event.thread).set(piece, pending)
  }

  private resize(event: Event): void {
    const oldSize = this.visible.size
    if (event.length === oldSize) return
    this.resizes.push(event)
    this.visible.resize(event.length)
    if (event.length < oldSize) return
    const first = Math.floor(oldSize / PAGE_BYTES)
    for (const pageNumber of new Set([...this.durable.writtenPages(first), ...this.pages.keys()])) {
      const start = Math.max(0, oldSize - pageNumber * PAGE_BYTES)
      const end = Math.min(PAGE_BYTES, event.length - pageNumber * PAGE_BYTES)
      const versions = [this.durable.page(pageNumber), ...(this.pages.get(pageNumber) ?? []).map((p) => p.version)]
      if (start < end && versions.some((page) => !isZero(page.bytes.subarray(start, end)))) {
        this.track(event, pageNumber, rangeMask(this.rules, start, end))
      }
    }
  }

  private flush({ thread, offset, length }: Event): boolean {
    const { blockBytes } = this.rules
    const queue = this.queueOf(thread)
    let useful = false
    for (const [pageNumber, pieces] of this.pages) {
      const start = Math.max(0, offset - (offset % blockBytes) - pageNumber * PAGE_BYTES)
      const end = Math.min(PAGE_BYTES, Math.ceil((offset + length) / blockBytes) * blockBytes - pageNumber * PAGE_BYTES)
      if (start >= end) continue
      const lines = rangeMask(this.rules, start, end)
      for (const piece of pieces) {
        const queued = queue.get(piece)
        const covered = both(lines, piece.pending)
        if (isEmpty(queued ? without(covered, queued) : covered)) continue
        queue.set(piece, queued ? either(queued, covered) : covered)
        useful = true
      }
    }
    return useful
  }

  private fence({ thread, failed }: Event): boolean {
    const queue = this.queues.get(thread)
    if (this.rules.syncsAll) this.queues.clear()
    else this.queues.delete(thread)
    const coveredOf = (piece: Piece): Mask | undefined => {
      if (piece.abandoned) return undefined
      return this.rules.syncsAll || piece.event.kind === 'resize' ? piece.pending : queue?.get(piece)
    }
    if (failed) {
      for (const pieces of this.pages.values()) {
        for (const piece of pieces) if (piece.event.kind !== 'resize' && coveredOf(piece)) piece.abandoned = true
      }
      return true
    }
    let useful = this.resizes.length > 0
    for (const [pageNumber, pieces] of this.pages) useful = this.settle(pageNumber, pieces, coveredOf) || useful
    if (this.resizes.length > 0) this.settleLength()
    return useful
  }

  /** Walks from the newest piece back, since a durable version of an atom makes all earlier ones obsolete. */
  private settle(pageNumber: number, pieces: Piece[], coveredOf: (piece: Piece) => Mask | undefined): boolean {
    const copies: [Mask, Page][] = []
    let settled: Mask | undefined
    for (let index = pieces.length - 1; index >= 0; index--) {
      const piece = pieces[index]
      if (settled) piece.pending = without(piece.pending, settled)
      const covered = coveredOf(piece)
      const atoms = covered && both(covered, piece.pending)
      if (!atoms || isEmpty(atoms)) continue
      copies.push([atoms, piece.version])
      piece.pending = without(piece.pending, atoms)
      settled = settled ? either(settled, atoms) : atoms
    }
    if (!settled) return false
    if (this.prune(pageNumber, pieces)) {
      this.durable.setPage(pageNumber, this.visible.page(pageNumber))
    } else {
      const page = new Page(this.durable.page(pageNumber))
      for (const [atoms, version] of copies) copyAtoms(this.rules, atoms, version, page)
      this.durable.setPage(pageNumber, page)
    }
    return true
  }

  private settleLength(): void {
    const { size } = this.visible
    this.resizes = []
    this.durable.resize(size)
    for (const [pageNumber, pieces] of this.pages) {
      const keptBytes = Math.max(0, size - pageNumber * PAGE_BYTES)
      if (keptBytes >= PAGE_BYTES) continue
      for (const piece of pieces) {
        piece.pending = both(piece.pending, rangeMask(this.rules, 0, keptBytes))
        piece.version = keptBytes > 0 ? piece.version.truncated(keptBytes) : ZERO_PAGE
      }
      this.prune(pageNumber, pieces)
    }
  }

  /** Drops the pieces with nothing pending, and says whether that was all of them. */
  private prune(pageNumber: number, pieces: Piece[]): boolean {
    const left = pieces.filter((piece) => !isEmpty(piece.pending))
    if (left.length > 0) this.pages.set(pageNumber, left)
    else this.pages.delete(pageNumber)
    return left.length === 0
  }

  private add(piece: Piece): void {
    const pieces = this.pages.get(piece.pageNumber)
    if (pieces) pieces.push(piece)
    else this.pages.set(piece.pageNumber, [piece])
  }

  private queueOf(thread: number): Map<Piece, Mask> {
    const queue = this.queues.get(thread) ?? new Map<Piece, Mask>()
    this.queues.set(thread, queue)
    return queue
  }
}
