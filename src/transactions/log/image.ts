import { allocateFrames, PAGE_BYTES } from '../../base/bytes.js'
import type { Vault } from '../../file/vault.js'
import { areOperations } from '../buffer/operation.js'
import { eachPiece, type LogPlan, type Span, spanOf } from './plan.js'
import { linkTo, type OpenedRecord, RECORD_HEAD_BYTES, RECORD_UNIT_BYTES, RecordCipher } from './record.js'

const MIN_LOADED_BYTES = 1024
const NOTHING: Uint8Array = new Uint8Array(0)

/** What one image after another can use. Allocating it would cost more than reading a small record does. */
export class ImageMemory {
  readonly cipher: RecordCipher
  readonly sealed: Uint8Array = new Uint8Array(MIN_LOADED_BYTES)
  readonly plain: Uint8Array = new Uint8Array(MIN_LOADED_BYTES)

  constructor(vault: Vault) {
    this.cipher = new RecordCipher(vault)
  }
}

/**
 * A stretch of a log, copied from the medium. Another handle may be writing there, so nothing is decrypted in place.
 */
export class LogImage {
  readonly vault: Vault
  readonly plan: LogPlan
  /** The record that was opened last. */
  plain: Uint8Array
  private readonly memory: ImageMemory
  private readonly spans: readonly Span[]
  private readonly from: number
  /** The position past the last segment. */
  private readonly limit: number
  private sealed: Uint8Array = NOTHING

  /** It starts at the position `from`, and is empty until something is loaded. */
  constructor(vault: Vault, plan: LogPlan, from: number, memory: ImageMemory = new ImageMemory(vault)) {
    this.vault = vault
    this.plan = plan
    this.memory = memory
    this.plain = memory.plain
    this.spans = plan.segments.map((segment) => spanOf(vault.layout, segment))
    this.from = from
    this.limit = this.spans.reduce((end, { length }) => end + length, plan.origin)
  }

  get length(): number {
    return this.sealed.length
  }

  /** Loads every place that may hold a record, so that `search` finds those behind any damage. */
  loadAll(): this {
    this.loadUpTo(this.limit)
    return this
  }

  /** Loads for as long as one record seems to follow another, and `moreBytes` after that. */
  loadRecords(moreBytes: number): this {
    let position = this.from
    while (this.loadUpTo(position + RECORD_HEAD_BYTES)) {
      const length = RecordCipher.claimedLength(this.sealed, position - this.from, position)
      if (length === 0 || !this.loadUpTo(position + length)) break
      position += length
    }
    if (moreBytes === 0) this.cutAt(position)
    else this.loadUpTo(Math.min(position + moreBytes, this.limit))
    return this
  }

  /** False if the log ends before that position. */
  private loadUpTo(position: number): boolean {
    const { device } = this.vault.pages
    const { from, sealed: old } = this
    if (position > this.limit) return false
    if (position <= from + old.length) return true
    const length = Math.min(Math.max(position - from, 4 * old.length, MIN_LOADED_BYTES), this.limit - from)
    const room = length <= MIN_LOADED_BYTES ? this.memory.sealed : allocateFrames(Math.ceil(length / PAGE_BYTES), false)
    const sealed = room.subarray(0, length)
    sealed.set(old)
    eachPiece(this.spans, from + old.length - this.plan.origin, length - old.length, (offset, done, count) => {
      // A file that is being salvaged may be cut short.
      if (offset < device.size)
        device.loadInto(offset, sealed, old.length + done, Math.min(count, device.size - offset))
    })
    device.check()
    this.sealed = sealed
    return true
  }

  /** Copies what lies between two positions once more. */
  loadAgain(from: number, to: number): void {
    const again = new LogImage(this.vault, this.plan, from)
    again.loadUpTo(to)
    this.sealed.set(again.sealed.subarray(0, to - from), from - this.from)
  }

  /** Forgets what lies at this position and after it. */
  cutAt(position: number): void {
    this.sealed = this.sealed.subarray(0, Math.max(0, position - this.from))
  }

  /** Undefined if no authentic record starts there. */
  open(position: number): OpenedRecord | undefined {
    const at = position - this.from
    const length = RecordCipher.claimedLength(this.sealed, at, position)
    if (length === 0 || at + length > this.sealed.length) return undefined
    if (length > this.plain.length) {
      this.erase()
      this.plain = new Uint8Array(new ArrayBuffer(2 * length))
    }
    const record = this.memory.cipher.open(this.sealed, at, this.plan.id, position, this.plain)
    const operationsEnd = RECORD_HEAD_BYTES + (record?.operationBytes ?? 0)
    return operationsEnd <= length && areOperations(this.plain, RECORD_HEAD_BYTES, operationsEnd) ? record : undefined
  }

  linkTo(position: number): number {
    return linkTo(this.sealed, position - this.from)
  }

  /** The random bytes that the stamp of a record starts with. */
  prefixOf(position: number): Uint8Array {
    return this.sealed.subarray(position - this.from)
  }

  /** The authentic records from a position on, wherever they lie. */
  *search(from: number): Generator<[position: number, record: OpenedRecord]> {
    for (let position = from; position < this.from + this.sealed.length;) {
      const record = this.open(position)
      if (record !== undefined) yield [position, record]
      position += record?.length ?? RECORD_UNIT_BYTES
    }
  }

  erase(): void {
    this.plain.fill(0)
  }
}
