import { PAGE_BYTES } from '../../base/bytes.js'
import { hasCode } from '../../base/errors.js'
import { type Entry, pageAt } from '../../pagemap/entry.js'
import type { Reader } from '../../pagemap/reader.js'
import { cellAt, countOf, LEAF } from './node.js'

/**
 * Reads a node by its entry, with no help from the tree above it, and calls back with each cell if it is a leaf.
 * With `onDamage`, a page that cannot be read is skipped.
 */
export function eachLeafCell(
  reader: Reader,
  entry: Entry,
  visit: (bytes: Buffer, cell: number) => void,
  onDamage?: () => void,
): void {
  if (pageAt(entry, 0) === 0) return
  const bytes = Buffer.alloc(PAGE_BYTES)
  try {
    reader.copyPage(entry, 0, bytes, 0)
  } catch (error) {
    if (onDamage === undefined || !hasCode(error, 'CORRUPT')) throw error
    return onDamage()
  }
  try {
    for (let index = 0; bytes[0] === LEAF && index < countOf(bytes, 0); index++) visit(bytes, cellAt(bytes, 0, index))
  } finally {
    bytes.fill(0)
  }
}
