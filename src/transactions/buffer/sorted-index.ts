// The keys of a write buffer in order. It is a B+tree in typed arrays, so that nothing is allocated for a key and all
// of it can be erased.
//
// Each slot has a *rank*: a number made of the key's group and 30 of its bits, which settles most comparisons without a
// look at the key. Where keys share a prefix, as those of most apps do, a node takes the bits from behind it.
import { movedTo } from '../../base/bytes.js'

const SLOT_BITS = 5
const NODE_SLOTS = 1 << SLOT_BITS
const HALF_SLOTS = NODE_SLOTS / 2
const SLOT_MASK = NODE_SLOTS - 1

// The fields of a node.
const COUNT = 0
/** How many bytes of each key its ranks leave out. All keys between its bounds share those. */
const SKIP = 1
const PARENT = 2
// The entries whose keys bound it.
const LOWER = 3
const UPPER = 4
// Its neighbours at the same height.
const PREVIOUS = 5
const NEXT = 6
const FIELDS = 8
const ABSENT = -1

/** Where a key stands: its leaf times `NODE_SLOTS`, plus its slot. Any insertion may move it. */
export type Place = number

/** Keys are ordered by their group first. `start` and `length` give the part of the key that is ranked. */
export function rankOf(group: number, key: Uint8Array, start: number, length: number): number {
  let bits = 0
  for (let index = 0; index < 4; index++) bits = (bits << 8) | (index < length ? key[start + index] : 0)
  return group * 2 ** 30 + (bits >>> 2)
}

/** The index holds the numbers of entries. This knows their keys. */
export interface KeyOrder {
  /** Orders an entry's key and another one of the same group. */
  compare(entry: number, key: Uint8Array, start: number, length: number): number
  /** `rankOf` an entry's key without its first `skip` bytes. */
  rankOfEntry(entry: number, skip: number): number
  /** How many bytes two entries' keys start with alike. Zero if their groups differ. */
  sharedBytes(entry: number, other: number): number
}

export class SortedIndex {
  private readonly keys: KeyOrder
  private fields: Int32Array = Int32Array.of(0, 0, ABSENT, ABSENT, ABSENT, ABSENT, ABSENT, 0)
  // By node and slot. In a branch, a slot has the least key of its child; the first slot's key is not used.
  private ranks: Float64Array = new Float64Array(NODE_SLOTS)
  private entries: Int32Array = new Int32Array(NODE_SLOTS)
  private children: Int32Array = new Int32Array(NODE_SLOTS)
  private top: number = 0
  private branchLevels: number = 0
  private nodeCount: number = 1
  private keyCount: number = 0

  constructor(keys: KeyOrder) {
    this.keys = keys
  }

  /** Keys are never removed, so places are good for as long as this stays the same. */
  get size(): number {
    return this.keyCount
  }

  /** The memory that holds parts of keys. */
  get plaintext(): Uint8Array {
    return new Uint8Array(this.ranks.buffer, 0, this.nodeCount * NODE_SLOTS * Float64Array.BYTES_PER_ELEMENT)
  }

  /** The place of a key, or the complement of where it would go. That may be just past the end of a leaf. */
  search(group: number, key: Uint8Array, start: number, length: number): Place {
    const { fields, ranks, entries, keys } = this
    for (let node = this.top, level = this.branchLevels; ; level--) {
      const skip = fields[node * FIELDS + SKIP]
      const rank = rankOf(group, key, start + skip, length - skip)
      let low = (node << SLOT_BITS) + (level > 0 ? 1 : 0)
      for (let high = (node << SLOT_BITS) + fields[node * FIELDS + COUNT]; low < high;) {
        const middle = (low + high) >> 1
        const order = ranks[middle] - rank || keys.compare(entries[middle], key, start, length)
        if (order === 0 && level === 0) return middle
        if (order <= 0) low = middle + 1
        else high = middle
      }
      if (level === 0) return ~low
      node = this.children[low - 1]
    }
  }

  entryAt(place: Place): number {
    return this.entries[place]
  }

  replace(place: Place, entry: number): void {
    this.entries[place] = entry
  }

  /** The first key at or after a place, or -1. Place 0 is the start. */
  firstFrom(place: Place): Place {
    const at = (place >> SLOT_BITS) * FIELDS
    if ((place & SLOT_MASK) < this.fields[at + COUNT]) return place
    const next = this.fields[at + NEXT]
    return next === ABSENT ? -1 : next << SLOT_BITS
  }

  /** The last key before a place, or -1. */
  lastBefore(place: Place): Place {
    if ((place & SLOT_MASK) > 0 || place === 0) return place - 1
    const previous = this.fields[(place >> SLOT_BITS) * FIELDS + PREVIOUS]
    return (previous << SLOT_BITS) + this.fields[previous * FIELDS + COUNT] - 1
  }

  /** `place` is where `search` said that the entry's key would go. */
  insert(place: Place, entry: number): void {
    this.keyCount++
    this.fillSlot(place, entry, ABSENT)
  }

  private fillSlot(slot: number, entry: number, child: number): void {
    const { fields, ranks, entries, children } = this
    const node = slot >> SLOT_BITS
    const end = (node << SLOT_BITS) + fields[node * FIELDS + COUNT]
    // For so few slots a loop is faster than two calls of `copyWithin`.
    for (let to = end; to > slot; to--) {
      ranks[to] = ranks[to - 1]
      entries[to] = entries[to - 1]
    }
    ranks[slot] = this.keys.rankOfEntry(entry, fields[node * FIELDS + SKIP])
    entries[slot] = entry
    if (child !== ABSENT) {
      children.copyWithin(slot + 1, slot, end)
      this.setChild(slot, child)
    }
    fields[node * FIELDS + COUNT]++
    // A node never stays full, so the place just past its end still lies within it.
    if (fields[node * FIELDS + COUNT] === NODE_SLOTS) this.split(node, child !== ABSENT)
  }

  private setChild(slot: number, child: number): void {
    this.children[slot] = child
    this.fields[child * FIELDS + PARENT] = slot >> SLOT_BITS
  }

  private split(left: number, isBranch: boolean): void {
    if (left === this.top) this.addTop()
    const right = this.addNode()
    const { fields, ranks, entries, children } = this
    const from = (left << SLOT_BITS) + HALF_SLOTS
    const to = right << SLOT_BITS
    const separator = entries[from]
    const next = fields[left * FIELDS + NEXT]
    ranks.copyWithin(to, from, from + HALF_SLOTS)
    entries.copyWithin(to, from, from + HALF_SLOTS)
    for (let index = 0; isBranch && index < HALF_SLOTS; index++) this.setChild(to + index, children[from + index])
    fields[left * FIELDS + COUNT] = HALF_SLOTS
    fields.copyWithin(right * FIELDS, left * FIELDS, (left + 1) * FIELDS)
    fields[left * FIELDS + UPPER] = separator
    fields[left * FIELDS + NEXT] = right
    fields[right * FIELDS + LOWER] = separator
    fields[right * FIELDS + PREVIOUS] = left
    if (next !== ABSENT) fields[next * FIELDS + PREVIOUS] = right
    this.sharpenRanks(left)
    this.sharpenRanks(right)
    this.fillSlot(children.indexOf(left, fields[left * FIELDS + PARENT] << SLOT_BITS) + 1, separator, right)
  }

  /** If ranks of a node tie, and its bounds now share more bytes, it takes the ranks from behind those. */
  private sharpenRanks(node: number): void {
    const { fields, ranks, entries, keys } = this
    const at = node * FIELDS
    const first = node << SLOT_BITS
    const end = first + fields[at + COUNT]
    let hasTies = false
    for (let slot = first + 1; slot < end; slot++) hasTies ||= ranks[slot] === ranks[slot - 1]
    if (!hasTies || fields[at + LOWER] === ABSENT || fields[at + UPPER] === ABSENT) return
    const skip = keys.sharedBytes(fields[at + LOWER], fields[at + UPPER])
    if (skip === fields[at + SKIP]) return
    fields[at + SKIP] = skip
    for (let slot = first; slot < end; slot++) ranks[slot] = keys.rankOfEntry(entries[slot], skip)
  }

  private addTop(): void {
    const top = this.addNode()
    this.fields.fill(ABSENT, top * FIELDS, (top + 1) * FIELDS)
    this.fields[top * FIELDS + COUNT] = 1
    this.fields[top * FIELDS + SKIP] = 0
    this.setChild(top << SLOT_BITS, this.top)
    this.top = top
    this.branchLevels++
  }

  private addNode(): number {
    if (this.nodeCount * FIELDS === this.fields.length) this.enlarge(2 * this.nodeCount)
    this.nodeCount++
    return this.nodeCount - 1
  }

  /** All of its memory. */
  get arrays(): ArrayBufferView[] {
    return [this.fields, this.ranks, this.entries, this.children]
  }

  /** Makes room for about this many keys. */
  expect(keyCount: number): void {
    const nodes = Math.ceil(keyCount / HALF_SLOTS)
    if (nodes * FIELDS > this.fields.length) this.enlarge(nodes)
  }

  private enlarge(nodes: number): void {
    this.fields = movedTo(new Int32Array(nodes * FIELDS), this.fields)
    this.ranks = movedTo(new Float64Array(nodes * NODE_SLOTS), this.ranks)
    this.entries = movedTo(new Int32Array(nodes * NODE_SLOTS), this.entries)
    this.children = movedTo(new Int32Array(nodes * NODE_SLOTS), this.children)
  }
}
