// Operations that are not in the pages yet, in memory and sorted by map and key.
//
// Nothing in a buffer is overwritten or removed. Each operation adds an entry, which points back to the key's entry
// before it. So the number of entries at some moment, its *position*, is all that a reader needs to go on seeing that
// moment. A rollback too only adds entries: they show again what the keys had before.
import { copyBytes, movedTo, wipeAll } from '../../base/bytes.js'
import type { MapId } from '../../base/numbers.js'
import type { BufferKeeper, Keepable } from './keeper.js'
import { hashOf, KeyFilter } from './key-filter.js'
import {
  type Bytes,
  CLEAR,
  compareKey,
  isRolledBack,
  keyLengthOf,
  keyStart,
  kindOf,
  mapOf,
  NO_BYTES,
  OPERATION_HEAD_BYTES,
  operationEnd,
  setRolledBack,
  writeOperation,
} from './operation.js'
import { type KeyOrder, type Place, rankOf, SortedIndex } from './sorted-index.js'

/** The memory that an entry takes beside its operation. */
export const ENTRY_WEIGHT = 32
/** The position of a reader who sees everything. It stays a small integer. */
export const LATEST = 2 ** 30 - 1
/** Stands for the offset of an operation, where there is none. */
export const NONE = -1

const FIRST_ENTRIES = 16
const NO_MEMORY = Buffer.alloc(0)

/** The index groups keys by their map. Clears have groups of their own, below those of all keys. */
const groupOfClear = (map: MapId): number => -1 - map

const groupOf = (bytes: Uint8Array, at: number): number =>
  kindOf(bytes, at) === CLEAR ? groupOfClear(mapOf(bytes, at)) : mapOf(bytes, at)

/** A moment in the life of a buffer. */
export interface BufferMark {
  readonly position: number
  /** The bytes of the operations up to then. */
  readonly length: number
}

export const BUFFER_START: BufferMark = { position: 0, length: 0 }

export class WriteBuffer implements KeyOrder, Keepable {
  /** How many deleted keys the scans have had to step over. */
  skipped: number = 0
  private readonly keeper: BufferKeeper
  private readonly keys: SortedIndex = new SortedIndex(this)
  private filter: KeyFilter = new KeyFilter(FIRST_ENTRIES)
  /** The operations, in the order of their arrival. */
  private memory: Buffer = NO_MEMORY
  private usedBytes: number = 0
  /** By entry: the offset of the operation that it shows; or, if it shows none, the complement of one with its key. */
  private offsets: Int32Array = new Int32Array(FIRST_ENTRIES)
  /** By entry: the one before it for the same key, or -1. */
  private earlier: Int32Array = new Int32Array(FIRST_ENTRIES)
  private count: number = 0
  private hasClears: boolean = false
  /** No operation from this offset on has been rolled back. */
  private rolledBackEnd: number = 0
  private holders: number = 1
  /** The keeper knows that it has been used since the last sweep, and so it is not sealed. */
  private isAwake: boolean = false

  /** Whoever makes it holds it. */
  constructor(keeper: BufferKeeper) {
    this.keeper = keeper
  }

  private wake(): void {
    if (this.isAwake) return
    this.keeper.wake(this)
    this.isAwake = true
  }

  /** Where the offsets of operations point. Adding one may replace it. */
  get bytes(): Buffer {
    this.wake()
    return this.memory
  }

  get index(): SortedIndex {
    this.wake()
    return this.keys
  }

  get position(): number {
    return this.count
  }

  get length(): number {
    return this.usedBytes
  }

  get mark(): BufferMark {
    return { position: this.count, length: this.usedBytes }
  }

  get weight(): number {
    return this.usedBytes + this.count * ENTRY_WEIGHT
  }

  compare(entry: number, key: Uint8Array, start: number, length: number): number {
    return compareKey(this.memory, this.keyHolderOf(entry), key, start, length)
  }

  /** Orders the key at a place and one of any map. */
  compareAt(place: Place, map: MapId, key: Uint8Array): number {
    const at = this.keyHolderOf(this.index.entryAt(place))
    return groupOf(this.memory, at) - map || compareKey(this.memory, at, key, 0, key.length)
  }

  rankOfEntry(entry: number, skip: number): number {
    const { memory } = this
    const at = this.keyHolderOf(entry)
    return rankOf(groupOf(memory, at), memory, keyStart(at) + skip, keyLengthOf(memory, at) - skip)
  }

  sharedBytes(entry: number, other: number): number {
    const { memory } = this
    const at = this.keyHolderOf(entry)
    const otherAt = this.keyHolderOf(other)
    if (groupOf(memory, at) !== groupOf(memory, otherAt)) return 0
    const limit = Math.min(keyLengthOf(memory, at), keyLengthOf(memory, otherAt))
    let shared = 0
    while (shared < limit && memory[keyStart(at) + shared] === memory[keyStart(otherAt) + shared]) shared++
    return shared
  }

  /** An operation that has the entry's map and key. */
  keyHolderOf(entry: number): number {
    const offset = this.offsets[entry]
    return offset < 0 ? ~offset : offset
  }

  // Adding.

  add(kind: number, map: MapId, key: Bytes, value: Bytes): void {
    const at = this.extend(OPERATION_HEAD_BYTES + key.length + value.length)
    writeOperation(this.memory, at, kind, map, key, value)
    this.enter(at, at)
  }

  /** Adds whole operations from elsewhere. */
  addAll(source: Uint8Array, start: number, length: number): void {
    const first = this.extend(length)
    copyBytes(source, start, this.memory, first, length)
    for (let at = first; at < first + length; at = operationEnd(this.memory, at)) this.enter(at, at)
  }

  private extend(length: number): number {
    const at = this.usedBytes
    if (at + length > this.bytes.length) this.reserve(Math.max(at + length, 4 * at))
    this.usedBytes += length
    return at
  }

  private reserve(bytes: number): void {
    const { memory, usedBytes } = this
    this.memory = this.keeper.takeMemory(bytes)
    memory.copy(this.memory, 0, 0, usedBytes)
    memory.fill(0, 0, usedBytes)
  }

  /** Spares an empty buffer the pauses of growing up to a mark. Memory that it never uses costs nothing. */
  expect({ length, position }: BufferMark): void {
    this.wake()
    // A power of two, so that the memory of one buffer fits the next.
    if (length > this.memory.length) this.reserve(2 ** Math.ceil(Math.log2(length)))
    if (position > this.offsets.length) this.enlarge(position)
    this.keys.expect(position)
  }

  /** Adds an entry with this offset, for the key of the operation at `at`. */
  private enter(at: number, offset: number): void {
    const { memory, index, count } = this
    if (count === this.offsets.length) this.enlarge(4 * count)
    const place = this.placeOf(at)
    this.offsets[count] = offset
    if (place >= 0) {
      this.earlier[count] = index.entryAt(place)
      index.replace(place, count)
    } else {
      this.earlier[count] = -1
      index.insert(~place, count)
      this.addToFilter(at)
      this.hasClears ||= kindOf(memory, at) === CLEAR
    }
    this.count++
  }

  private enlarge(entries: number): void {
    this.offsets = movedTo(new Int32Array(entries), this.offsets)
    this.earlier = movedTo(new Int32Array(entries), this.earlier)
    this.filter.plaintext.fill(0)
    this.filter = new KeyFilter(entries)
    for (let entry = 0; entry < this.count; entry++) this.addToFilter(this.keyHolderOf(entry))
  }

  private addToFilter(at: number): void {
    const { memory } = this
    this.filter.add(hashOf(mapOf(memory, at), memory, keyStart(at), keyLengthOf(memory, at)))
  }

  /** Searches the index for the key of an operation. */
  placeOf(at: number): Place {
    const { index, memory } = this
    return index.search(groupOf(memory, at), memory, keyStart(at), keyLengthOf(memory, at))
  }

  /** Makes every key show what it showed at the mark. */
  rollBackTo({ position, length }: BufferMark): void {
    if (length === this.usedBytes) return
    const { bytes, count, index } = this
    for (let at = length; at < this.usedBytes; at = operationEnd(bytes, at)) {
      setRolledBack(bytes, at)
      const place = this.placeOf(at)
      const restored = this.operationAt(place, position)
      const isRestored = index.entryAt(place) >= count || this.operationAt(place, LATEST) === restored
      if (!isRestored) this.enter(at, restored === NONE ? ~at : restored)
    }
    this.rolledBackEnd = this.usedBytes
  }

  // Reading.

  /** The operation that a key showed at a position, or `NONE`. A later clear is not taken into account. */
  operationAt(place: Place, position: number): number {
    let entry = this.index.entryAt(place)
    while (entry >= position) entry = this.earlier[entry]
    return entry < 0 || this.offsets[entry] < 0 ? NONE : this.offsets[entry]
  }

  /** As `operationAt`. `hash` is that of `hashOf`. */
  find(map: MapId, key: Uint8Array, start: number, length: number, hash: number, position: number): number {
    const { index } = this
    if (!this.filter.mayHave(hash)) return NONE
    const place = index.search(map, key, start, length)
    return place < 0 ? NONE : this.operationAt(place, position)
  }

  /** The offset of the map's last clear before a position, or `NONE`. It hides the operations at lower offsets. */
  findClear(map: MapId, position: number): number {
    if (!this.hasClears) return NONE
    const place = this.index.search(groupOfClear(map), NO_BYTES.bytes, 0, 0)
    return place < 0 ? NONE : this.operationAt(place, position)
  }

  /** The offsets of the operations that decide the keys at a position: the clears, and then the rest by map and key. */
  sorted(position: number): Int32Array {
    const { bytes, index } = this
    const offsets = new Int32Array(index.size)
    let count = 0
    for (let place = index.firstFrom(0); place >= 0; place = index.firstFrom(place + 1)) {
      const at = this.operationAt(place, position)
      if (at === NONE || (this.hasClears && at < this.findClear(mapOf(bytes, at), position))) continue
      offsets[count] = at
      count++
    }
    return offsets.subarray(0, count)
  }

  /** Whether an operation from this offset on was not rolled back. */
  hasKeptFrom(from: number): boolean {
    let at = from
    while (at < this.rolledBackEnd && isRolledBack(this.bytes, at)) at = operationEnd(this.memory, at)
    return at < this.usedBytes
  }

  /** Calls back with each stretch of operations between two offsets that were not rolled back. */
  eachKept(from: number, to: number, visit: (bytes: Buffer, start: number, length: number) => void): void {
    const { bytes } = this
    let start = from
    for (let at = from; at < Math.min(to, this.rolledBackEnd); at = operationEnd(bytes, at)) {
      if (!isRolledBack(bytes, at)) continue
      if (at > start) visit(bytes, start, at - start)
      start = operationEnd(bytes, at)
    }
    if (to > start) visit(bytes, start, to - start)
  }

  // Its life.

  get plaintext(): Uint8Array[] {
    return [this.memory.subarray(0, this.usedBytes), this.filter.plaintext, this.keys.plaintext]
  }

  doze(): void {
    this.isAwake = false
  }

  hold(): this {
    this.holders++
    return this
  }

  /** The last release erases it. */
  release(): void {
    this.holders--
    if (this.holders > 0) return
    wipeAll(this.plaintext)
    this.keeper.forget(this, this.memory, [this.offsets, this.earlier, ...this.keys.arrays])
    this.memory = NO_MEMORY
  }
}
