// The keys of a write buffer in order. It is a list of short sorted blocks in typed arrays, so that an insertion moves
// little, nothing is allocated for a key, and all of it can be erased.
import { movedTo } from '../../base/bytes.js'
import type { MapId } from '../../base/numbers.js'

const BLOCK_BITS = 6
const BLOCK_SLOTS = 1 << BLOCK_BITS
const SLOT_MASK = BLOCK_SLOTS - 1

/**
 * Where a key stands: its block's place in the order, times `BLOCK_SLOTS`, plus its slot. Any insertion may move it.
 */
export type Place = number

/** A number that orders by map, and then by the first 30 bits of the key. It settles most comparisons by itself. */
export function rankOf(map: MapId, key: Uint8Array, start: number, length: number): number {
  let bits = 0
  for (let index = 0; index < 4; index++) bits = (bits << 8) | (index < length ? key[start + index] : 0)
  return map * 2 ** 30 + (bits >>> 2)
}

/** Clears have ranks of their own, below those of all keys. */
export const rankOfClear = (map: MapId): number => -1 - map

export interface KeyOrder {
  /** Orders an entry's key and another one that has the same rank. */
  compare(entry: number, key: Uint8Array, start: number, length: number): number
}

export class SortedIndex {
  private readonly keys: KeyOrder
  // By block and slot.
  private ranks: Float64Array = new Float64Array(BLOCK_SLOTS)
  private entries: Int32Array = new Int32Array(BLOCK_SLOTS)
  // By a block's place in the order: its first slot in the arrays above, how many slots it uses, and its first rank.
  private starts: Int32Array = new Int32Array(1)
  private counts: Int32Array = new Int32Array(1)
  private firstRanks: Float64Array = new Float64Array(1)
  private blockCount: number = 1
  private keyCount: number = 0

  constructor(keys: KeyOrder) {
    this.keys = keys
  }

  /** Keys are never removed, so places are good for as long as this stays the same. */
  get size(): number {
    return this.keyCount
  }

  /** The memory that holds parts of keys. */
  get plaintext(): Uint8Array[] {
    return [new Uint8Array(this.ranks.buffer), new Uint8Array(this.firstRanks.buffer)]
  }

  /** The place of a key, or the complement of where it would go. That may be just past the end of a block. */
  search(rank: number, key: Uint8Array, start: number, length: number): Place {
    const { ranks, entries, starts, firstRanks, keys } = this
    let block = 0
    for (let end = this.blockCount; end - block > 1;) {
      const middle = (block + end) >> 1
      const other = firstRanks[middle]
      if (other < rank || (other === rank && keys.compare(entries[starts[middle]], key, start, length) <= 0))
        block = middle
      else end = middle
    }
    const first = starts[block]
    let low = 0
    for (let high = this.counts[block]; low < high;) {
      const middle = (low + high) >> 1
      const order = ranks[first + middle] - rank || keys.compare(entries[first + middle], key, start, length)
      if (order === 0) return (block << BLOCK_BITS) + middle
      if (order < 0) low = middle + 1
      else high = middle
    }
    return ~((block << BLOCK_BITS) + low)
  }

  entryAt(place: Place): number {
    return this.entries[this.starts[place >> BLOCK_BITS] + (place & SLOT_MASK)]
  }

  rankAt(place: Place): number {
    return this.ranks[this.starts[place >> BLOCK_BITS] + (place & SLOT_MASK)]
  }

  replace(place: Place, entry: number): void {
    this.entries[this.starts[place >> BLOCK_BITS] + (place & SLOT_MASK)] = entry
  }

  /** The first key at or after a place, or -1. */
  firstFrom(place: Place): Place {
    const block = place >> BLOCK_BITS
    if ((place & SLOT_MASK) < this.counts[block]) return place
    return block + 1 < this.blockCount ? (block + 1) << BLOCK_BITS : -1
  }

  /** The last key before a place, or -1. */
  lastBefore(place: Place): Place {
    if ((place & SLOT_MASK) > 0 || place === 0) return place - 1
    const block = (place >> BLOCK_BITS) - 1
    return (block << BLOCK_BITS) + this.counts[block] - 1
  }

  /** `place` is where `search` said that the key would go. */
  insert(place: Place, rank: number, entry: number): void {
    const { ranks, entries } = this
    const block = place >> BLOCK_BITS
    const first = this.starts[block]
    const slot = first + (place & SLOT_MASK)
    // For so few slots a loop is faster than two calls of `copyWithin`.
    for (let to = first + this.counts[block]; to > slot; to--) {
      ranks[to] = ranks[to - 1]
      entries[to] = entries[to - 1]
    }
    ranks[slot] = rank
    entries[slot] = entry
    this.keyCount++
    this.counts[block]++
    // A block never stays full, so the place just past its end still lies within it.
    if (this.counts[block] === BLOCK_SLOTS) this.split(block)
  }

  private split(block: number): void {
    if (this.blockCount === this.starts.length) this.enlarge(2 * this.blockCount)
    const { ranks, entries, starts, counts, firstRanks, blockCount } = this
    const half = BLOCK_SLOTS / 2
    const from = starts[block] + half
    const to = blockCount * BLOCK_SLOTS
    for (const slots of [ranks, entries]) slots.copyWithin(to, from, from + half)
    for (const blocks of [starts, counts, firstRanks]) blocks.copyWithin(block + 2, block + 1, blockCount)
    starts[block + 1] = to
    counts[block] = half
    counts[block + 1] = half
    firstRanks[block + 1] = ranks[to]
    this.blockCount++
  }

  private enlarge(blocks: number): void {
    this.ranks = movedTo(new Float64Array(blocks * BLOCK_SLOTS), this.ranks)
    this.entries = movedTo(new Int32Array(blocks * BLOCK_SLOTS), this.entries)
    this.starts = movedTo(new Int32Array(blocks), this.starts)
    this.counts = movedTo(new Int32Array(blocks), this.counts)
    this.firstRanks = movedTo(new Float64Array(blocks), this.firstRanks)
  }
}
