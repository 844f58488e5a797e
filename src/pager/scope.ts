// Zero-copy access. A view must not outlive its pin, so each has a buffer of its own that is detached afterwards.
import { addon, externalBuffersWork } from '../base/addon.js'
import { copySecret, PAGE_BYTES } from '../base/bytes.js'
import type { Frame } from '../base/numbers.js'
import type { Pager } from './pager.js'

interface Piece {
  readonly offset: number
  readonly view: Uint8Array
  /** Set when `view` is a copy of the plaintext and not an alias of it: what it held before the callback's changes. */
  readonly original: Uint8Array | undefined
}

/**
 * Node frees its record of an external buffer, some 256 bytes, only when the event loop turns. Past this many in one
 * turn, views are copies, so that a busy loop cannot use up memory.
 */
const MAX_ALIASES_PER_TURN = 2 ** 18
let aliasesThisTurn = 0

function mayAlias(): boolean {
  if (!externalBuffersWork || aliasesThisTurn === MAX_ALIASES_PER_TURN) return false
  if (aliasesThisTurn === 0) setImmediate(resetAliasCount).unref()
  aliasesThisTurn++
  return true
}

function resetAliasCount(): void {
  aliasesThisTurn = 0
}

/** The pages that one `withPages` call has pinned. */
export class Scope {
  private readonly pager: Pager
  private readonly writing: boolean
  /** By frame: how many scopes of this thread pin it. */
  private readonly counts: Map<Frame, number>
  private readonly pinned: Frame[] = []
  private readonly pieces: Piece[] = []

  constructor(pager: Pager, counts: Map<Frame, number>, writing: boolean) {
    this.pager = pager
    this.counts = counts
    this.writing = writing
  }

  /** Returns a view for each page of the range, cut to the range. */
  open(offset: number, length: number): Uint8Array[] {
    const { pager, counts } = this
    for (let at = offset, end = offset + length; at < end;) {
      const page = Math.floor(at / PAGE_BYTES)
      const within = at - page * PAGE_BYTES
      const count = Math.min(PAGE_BYTES - within, end - at)
      const frame = pager.pin(page, this.writing)
      counts.set(frame, (counts.get(frame) ?? 0) + 1)
      this.pinned.push(frame)
      const place = mayAlias() ? pager.backing.locate(page, frame) : undefined
      const buffer = place && addon?.alias(place.bytes, place.start + within, count)
      const view = new Uint8Array(buffer ?? new ArrayBuffer(count))
      if (buffer === undefined) pager.transfer(at, view, count, false)
      this.pieces.push({ offset: at, view, original: buffer === undefined ? copySecret(view) : undefined })
      at += count
    }
    return this.pieces.map(({ view }) => view)
  }

  close(): void {
    try {
      this.copyBack()
    } finally {
      for (const { view, original } of this.pieces.splice(0)) revoke(view, original)
      for (const frame of this.pinned.splice(0)) {
        const others = (this.counts.get(frame) as number) - 1
        if (others > 0) {
          this.counts.set(frame, others)
        } else {
          this.counts.delete(frame)
          this.pager.unpin(frame)
        }
      }
    }
  }

  /** Writes the bytes that the callback changed in copies, and only those, so that other writes survive. */
  copyBack(): void {
    for (const { offset, view, original } of this.pieces) {
      if (original === undefined || !this.writing) continue
      for (let start = 0, end; start < view.length; start = end + 1) {
        for (end = start; end < view.length && view[end] !== original[end];) end++
        if (end > start) this.pager.transfer(offset + start, view.subarray(start, end), end - start, true)
      }
      original.set(view)
    }
  }

  /** Shows in the copies what has been written since `copyBack`. */
  reload(): void {
    for (const { offset, view, original } of this.pieces) {
      if (original === undefined) continue
      this.pager.transfer(offset, view, view.length, false)
      original.set(view)
    }
  }
}

function revoke(view: Uint8Array, original: Uint8Array | undefined): void {
  const buffer = view.buffer as ArrayBuffer
  original?.fill(0)
  if (view.length === 0) return
  if (original === undefined) return addon?.detach(buffer)
  view.fill(0)
  structuredClone(buffer, { transfer: [buffer] })
}
