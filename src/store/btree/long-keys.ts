// A key is *long* if it has more than `INLINE_KEY_BYTES`. Its cell then has that many, the *stem*, and a reference to
// the rest. Such a cell sorts rightly against every short key as it is, so a search for a short key knows nothing of
// this.
//
// Two neighbouring leaves may share a stem. The link between them then has the stem and a zero as its key, and stands
// for the least key below it, or for the end of the stem's keys if that comes first. So no branch refers to a tail.
import { copyBytes, PAGE_BYTES, pastPrefix, readUint48 } from '../../base/bytes.js'
import type { View } from '../../pagemap/view.js'
import {
  CELL_HEAD_BYTES,
  cellAt,
  childAt,
  countOf,
  INLINE_KEY_BYTES,
  isShortened,
  keyLengthOf,
  keyOf,
  LEAF,
  valueAt,
} from './node.js'
import { extentAt, readExtent, tailAt } from './references.js'
import { checkDepth, readNode, type Tree } from './tree.js'

export const stemOf = (bytes: Uint8Array, cell: number): Uint8Array => keyOf(bytes, cell).subarray(0, INLINE_KEY_BYTES)

/** A copy of the whole key of a leaf's cell. The frames may have moved afterwards. */
export function readKey(view: View, tree: Tree, bytes: Uint8Array, cell: number): Buffer {
  const tail = isShortened(bytes, cell) ? extentAt(bytes, tailAt(cell)) : undefined
  const stemBytes = Math.min(keyLengthOf(bytes, cell), INLINE_KEY_BYTES)
  const key = Buffer.alloc(stemBytes + (tail?.length ?? 0))
  copyBytes(bytes, cell + CELL_HEAD_BYTES, key, 0, stemBytes)
  if (tail !== undefined) readExtent(view, tree, tail, key.subarray(stemBytes))
  return key
}

/** A copy of the key that a shortened link stands for. The link must lie outside the frames. */
export function readBound(view: View, tree: Tree, bytes: Uint8Array, link: number): Uint8Array {
  let node = readNode(view, tree, readUint48(bytes, valueAt(bytes, link)))
  for (let depth = 0; view.frames.bytes[node] !== LEAF; checkDepth(++depth)) {
    node = readNode(view, tree, childAt(view.frames.bytes, node, 0))
  }
  const { bytes: frames } = view.frames
  const least = cellAt(frames, node, 0)
  const stem = stemOf(bytes, link)
  // The least key is above the stem. So if it has another one, the stem is not the last of all.
  if (Buffer.compare(stemOf(frames, least), stem) !== 0) return pastPrefix(stem) as Uint8Array
  return readKey(view, tree, frames, least)
}

/** As `search`, for a long key. The frames may have moved afterwards. */
export function searchLong(
  view: View,
  tree: Tree,
  bytes: Uint8Array,
  node: number,
  key: Uint8Array,
  low: number,
): number {
  const copy = new Uint8Array(PAGE_BYTES)
  copyBytes(bytes, node, copy, 0, PAGE_BYTES)
  const stem = key.subarray(0, INLINE_KEY_BYTES)
  const compareAt = (cell: number): number => {
    const order = Buffer.compare(stemOf(copy, cell), stem)
    if (order !== 0 || !isShortened(copy, cell)) return order || -1
    const whole = copy[0] === LEAF ? readKey(view, tree, copy, cell) : readBound(view, tree, copy, cell)
    const wholeOrder = Buffer.compare(whole, key)
    whole.fill(0)
    return wholeOrder
  }
  try {
    for (let high = countOf(copy, 0); low < high;) {
      const middle = (low + high) >> 1
      const order = compareAt(cellAt(copy, 0, middle))
      if (order === 0) return middle
      if (order < 0) low = middle + 1
      else high = middle
    }
    return ~low
  } finally {
    copy.fill(0)
  }
}
