// The cells of a branch. A link's value is its child's logical page. One that leads to a leaf goes on with a *summary*
// of that leaf, so that counting, clearing a range and looking for expired entries need not read it:
//
//   0 page   6 number of cells (15 bits), whether any has a reference (1 bit)   8 the earliest expiry, if there is one
//
// Links of format 1 have no summary.
import { readUint48, writeUint48 } from '../../base/bytes.js'
import type { LogicalPage } from '../../base/numbers.js'
import {
  type Cell,
  CELL_HEAD_BYTES,
  cellAt,
  countOf,
  EXPIRES,
  expiryOf,
  EXTERNAL,
  infoOf,
  isShortened,
  NEVER,
  PAGE_NUMBER_BYTES,
  read16,
  TIME_BYTES,
  valueAt,
  valueLengthOf,
  write16,
  writeCellHead,
} from './node.js'

const COUNT_AT = PAGE_NUMBER_BYTES
const EXPIRY_AT = COUNT_AT + 2
const HAS_REFERENCES = 0x8000

export interface Summary {
  readonly count: number
  /** Whether any key or value lies outside the leaf. */
  readonly hasReferences: boolean
  readonly earliestExpiry: number
}

export function summarize(bytes: Uint8Array, leaf: number): Summary {
  const count = countOf(bytes, leaf)
  let hasReferences = false
  let earliestExpiry = NEVER
  for (let index = 0; index < count; index++) {
    const cell = cellAt(bytes, leaf, index)
    const info = infoOf(bytes, cell)
    hasReferences ||= (info & EXTERNAL) !== 0 || isShortened(bytes, cell)
    if ((info & EXPIRES) !== 0) earliestExpiry = Math.min(earliestExpiry, expiryOf(bytes, cell))
  }
  return { count, hasReferences, earliestExpiry }
}

export function summaryIn(bytes: Uint8Array, link: number): Summary | undefined {
  const length = valueLengthOf(bytes, link)
  if (length === PAGE_NUMBER_BYTES) return undefined
  const at = valueAt(bytes, link)
  const word = read16(bytes, at + COUNT_AT)
  const earliestExpiry = length > EXPIRY_AT ? readUint48(bytes, at + EXPIRY_AT) : NEVER
  return { count: word & ~HAS_REFERENCES, hasReferences: word >= HAS_REFERENCES, earliestExpiry }
}

export function isSameSummary(one: Summary, other: Summary | undefined): boolean {
  const { count, hasReferences, earliestExpiry } = one
  return count === other?.count && hasReferences === other.hasReferences && earliestExpiry === other.earliestExpiry
}

function emptyLink(key: Uint8Array, valueBytes: number): Cell {
  const cell = new Uint8Array(CELL_HEAD_BYTES + key.length + valueBytes)
  writeCellHead(cell, 0, key.length, valueBytes)
  cell.set(key, CELL_HEAD_BYTES)
  return cell
}

export function makeLink(key: Uint8Array, child: LogicalPage, summary?: Summary): Cell {
  const expires = summary !== undefined && summary.earliestExpiry !== NEVER
  const cell = emptyLink(key, summary === undefined ? COUNT_AT : EXPIRY_AT + (expires ? TIME_BYTES : 0))
  const at = valueAt(cell, 0)
  writeUint48(cell, at, child)
  if (summary !== undefined) write16(cell, at + COUNT_AT, summary.count | (summary.hasReferences ? HAS_REFERENCES : 0))
  if (expires) writeUint48(cell, at + EXPIRY_AT, summary.earliestExpiry)
  return cell
}

/** The same link under another key. */
export function rekeyed(link: Cell, key: Uint8Array): Cell {
  const cell = emptyLink(key, valueLengthOf(link, 0))
  cell.set(link.subarray(valueAt(link, 0)), valueAt(cell, 0))
  return cell
}

export const childOf = (link: Cell): LogicalPage => readUint48(link, valueAt(link, 0))
