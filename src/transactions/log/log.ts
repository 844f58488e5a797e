// Appends commits to the log, and knows how much of it is durable. plan.ts says where it lies, and record.ts what it
// holds.
//
// Invariants:
// L1. A record is written only into segments that the durable root lists, and only past all that this root needs.
// L2. A record says how much of the log was durable when it was written, and never claims more. That is how a replay
//     tells damage from a torn end.
// L3. Once a sync has returned, the records on the medium vouch for every durable commit but the last.
import { assertInvariant } from '../../base/assert.js'
import { copyBytes, PAGE_BYTES } from '../../base/bytes.js'
import { PagesealError } from '../../base/errors.js'
import type { Vault } from '../../file/vault.js'
import type { Extent } from '../../pagemap/space.js'
import { randomBytes } from '../../scm/environment.js'
import { rewrite } from '../../scm/media/medium.js'
import type { WriteBuffer } from '../buffer/write-buffer.js'
import { LOG_ID_BYTES, type LogPlan, type LogPoint, type MergeProgress, type Span, spanOf } from './plan.js'
import { linkTo, RECORD_HEAD_BYTES, recordBytesFor, RecordCipher } from './record.js'
import type { Replayed } from './replay.js'

/** A larger record's memory is let go after use. */
const MAX_KEPT_BYTES = 1024 * 1024
/** Linux caches a file in pieces as large as its writes, and an append costs more in a large piece. */
const ZEROED_AT_ONCE_BYTES = 4 * PAGE_BYTES

/** Once this many wait for one sync, more are likely to follow. */
const MANY_COMMITS = 8

/** How far the log had come at some moment. */
export interface LogExtent {
  readonly position: number
  readonly commit: number
}

/** Writes zeros over a new segment. Until a disk has written a block once, syncing it also has to sync metadata. */
export function zeroSegment({ device, layout }: Vault, { first, count }: Extent): void {
  const zeros = new Uint8Array(ZEROED_AT_ONCE_BYTES)
  const end = layout.pageOffset(first) + count * layout.recordBytes
  for (let offset = layout.pageOffset(first), length; offset < end; offset += length) {
    length = Math.min(end - offset, zeros.length - (offset % zeros.length))
    device.streamFrom(offset, zeros, 0, length)
  }
}

/** A plan for a log that has nothing yet, and accepts no record of an earlier one. */
export function emptyPlan({ environment }: Vault, segments: readonly Extent[], position: number): LogPlan {
  const id = randomBytes(environment, LOG_ID_BYTES)
  const start = { position, link: 0 }
  return { id, segments, origin: position, start, end: position, mergeEnd: position, mergedCount: 0 }
}

export class Log {
  private readonly vault: Vault
  private readonly cipher: RecordCipher
  private current: LogPlan
  private spans: Span[] = []
  /** The position past the last segment. */
  private limit: number = 0
  private tail: LogPoint
  private lastCommit: number
  private durable: LogExtent
  /** The last commit that the root, or a later record, says is durable. */
  private vouchedCommit: number
  /** Holds only ciphertext between calls. */
  private record: Uint8Array = new Uint8Array(PAGE_BYTES)

  constructor(vault: Vault, plan: LogPlan, { head, end, durableEnd }: Replayed) {
    this.vault = vault
    this.cipher = new RecordCipher(vault)
    this.current = plan
    this.tail = end
    this.lastCommit = head.commit
    this.durable = { position: durableEnd, commit: head.commit }
    this.vouchedCommit = head.commit
    this.locate()
  }

  private locate(): void {
    const { segments, origin } = this.current
    this.spans = segments.map((segment) => spanOf(this.vault.layout, segment))
    this.limit = this.spans.reduce((end, { length }) => end + length, origin)
  }

  /** That of the durable root. */
  get plan(): LogPlan {
    return this.current
  }

  /** Where the next record goes. */
  get end(): LogPoint {
    return this.tail
  }

  get extent(): LogExtent {
    return { position: this.tail.position, commit: this.lastCommit }
  }

  get hasUnsyncedCommits(): boolean {
    return this.durable.commit < this.lastCommit
  }

  /** It leaves room for the record that L3 may need. */
  hasRoomFor(operationBytes: number): boolean {
    return this.tail.position + recordBytesFor(operationBytes) + RECORD_HEAD_BYTES <= this.limit
  }

  /**
   * Writes a buffer's operations from offset `from` on as one commit. Returns their bytes, at most `maxBytes`. The
   * caller fences.
   */
  append(commit: number, buffer: WriteBuffer, from: number, maxBytes: number): number {
    if (recordBytesFor(maxBytes) > this.record.length) this.record = new Uint8Array(recordBytesFor(maxBytes))
    const { record } = this
    let operationBytes = 0
    buffer.eachKept(from, buffer.length, (bytes, start, length) => {
      copyBytes(bytes, start, record, RECORD_HEAD_BYTES + operationBytes, length)
      operationBytes += length
    })
    if (record.length > MAX_KEPT_BYTES) this.record = new Uint8Array(PAGE_BYTES)
    this.write(record, operationBytes, commit)
    this.lastCommit = commit
    return operationBytes
  }

  private write(record: Uint8Array, operationBytes: number, commit: number): void {
    const { device } = this.vault
    const { position } = this.tail
    const length = this.cipher.seal(record, operationBytes, this.current.id, this.tail, commit, this.durable.position)
    assertInvariant(position >= this.current.end && position + length <= this.limit, 'L1', device)
    const isOneOfMany = length < PAGE_BYTES && this.lastCommit - this.durable.commit >= MANY_COMMITS
    this.eachPiece(position, length, (offset, done, count) => {
      if (isOneOfMany) device.streamPieceFrom(offset, record, done, count)
      else device.streamFrom(offset, record, done, count)
    })
    this.tail = { position: position + length, link: linkTo(record, 0) }
    this.vouchedCommit = this.durable.commit
  }

  /** Calls back with each piece of the medium that some bytes of the log lie in. */
  private eachPiece(
    position: number,
    length: number,
    visit: (offset: number, done: number, count: number) => void,
  ): void {
    let within = position - this.current.origin
    for (let index = 0, done = 0; done < length; index++) {
      const span = this.spans[index]
      const count = Math.min(length - done, span.length - within)
      if (count > 0) {
        visit(span.offset + within, done, count)
        done += count
      }
      within = Math.max(0, within - span.length)
    }
  }

  /** Call it when a fence has returned, with the extent from before that fence began. */
  noteDurable(extent: LogExtent): void {
    if (extent.position > this.durable.position) this.durable = extent
    const hasRoom = this.tail.position + RECORD_HEAD_BYTES <= this.limit
    if (this.durable.commit - this.vouchedCommit < 2 || !hasRoom) return
    try {
      this.write(this.record, 0, this.lastCommit)
    } catch (error) {
      // The commits are durable all the same. If the medium has failed for good, the next call says so.
      if (!(error instanceof PagesealError)) throw error
    }
  }

  /** After a crash, writes again what may be visible and not durable. The caller fences. */
  settle(): void {
    const { position } = this.durable
    this.eachPiece(position, this.tail.position - position, (offset, _, count) =>
      rewrite(this.vault.device, offset, count),
    )
  }

  /** Whether a root with this progress would free a segment. */
  wouldFree({ start }: MergeProgress): boolean {
    return this.spans.length > 0 && this.current.origin + this.spans[0].length <= start.position
  }

  /**
   * The plan for the next root. Segments that the pages have all of go to the end, as long as it has under `maxPages`.
   */
  nextPlan(progress: MergeProgress, maxPages: number, added: readonly Extent[] = []): LogPlan {
    const { id, segments } = this.current
    let { origin } = this.current
    let merged = 0
    for (; merged < segments.length && origin + this.spans[merged].length <= progress.start.position; merged++) {
      origin += this.spans[merged].length
    }
    const next = segments.slice(merged)
    let pages = next.reduce((sum, { count }) => sum + count, 0)
    for (const segment of segments.slice(0, merged)) {
      if (pages < maxPages) next.push(segment)
      pages += segment.count
    }
    return { ...progress, id, origin, segments: [...next, ...added], end: this.tail.position }
  }

  /** Call it once a root with this plan and commit number is durable. */
  adopt(plan: LogPlan, commit: number): void {
    if (plan.id !== this.current.id) this.tail = plan.start
    this.current = plan
    this.lastCommit = commit
    this.durable = { position: plan.end, commit }
    this.vouchedCommit = commit
    this.locate()
  }
}
