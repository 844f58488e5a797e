// Adds changes to a tree to the open transaction: as operations, or straight into the pages where that costs less.
import { writeUint48 } from '../base/bytes.js'
import type { Bounds } from '../transactions/buffer/cursor.js'
import { type Bytes, DELETE, EXPIRING, NO_BYTES } from '../transactions/buffer/operation.js'
import { NO_TIME } from '../transactions/clock.js'
import type { TransactionManager } from '../transactions/manager.js'
import { findCell } from './btree/find.js'
import { MAX_CELL_BYTES, NEVER, TIME_BYTES } from './btree/node.js'
import { removeRange } from './btree/remove.js'
import type { Tree } from './btree/tree.js'
import { countEntries } from './count.js'
import type { Encoded } from './encoding/codecs.js'
import type { Scratch } from './encoding/output.js'
import { EntryCursor } from './entries.js'
import { putLongValue, withRun } from './page-model.js'

/** So many deletes cost less than the second fence of a root. */
const FEW_DELETES = 256
/** Merging an operation costs at least as much as adding this share of a delete. */
const DELETES_PER_MERGED = 0.5

/** `expiry` is a time in milliseconds since 1970, or `NEVER`. */
export function addPut(
  file: TransactionManager,
  scratch: Scratch,
  tree: Tree,
  key: Bytes,
  value: Encoded,
  expiry: number,
): void {
  file.noteAddition()
  // A put does not read its leaf. But once a merge has met damage, one that would be left over too is refused.
  if (file.hasLeftovers) checkLeaf(file, tree, key)
  const usesPages = value.length > MAX_CELL_BYTES && file.prefersPages(value.length)
  if (!usesPages && expiry === NEVER) return file.add(value.format, tree.nodes, key, value)

  const kind = value.format | (expiry === NEVER ? 0 : EXPIRING)
  const output = scratch.take()
  try {
    if (expiry !== NEVER) writeUint48(output.bytes, output.extend(TIME_BYTES), expiry)
    if (usesPages) return file.changePages((pages) => putLongValue(pages, tree, kind, key, output, value))
    output.append(value.bytes, value.length)
    file.add(kind, tree.nodes, key, output)
  } finally {
    scratch.giveBack(output)
  }
}

function checkLeaf({ contents }: TransactionManager, tree: Tree, key: Bytes): void {
  contents.checkReadable(tree.nodes)
  if (!contents.hidesPagesOf(tree.nodes)) findCell(contents.view, tree, key.bytes, key.length)
}

/** Removes the keys within some bounds, expired or not. */
export function clearRange(file: TransactionManager, tree: Tree, bounds: Bounds): void {
  // Changing the pages first merges all that waits.
  const count = countEntries(file.contents, tree, bounds, NO_TIME)
  if (count > Math.max(FEW_DELETES, file.operationCount * DELETES_PER_MERGED)) {
    file.changePages((pages) => withRun((run) => removeRange(pages, tree, run, bounds)))
  }
  // After that, only leftovers remain.
  const cursor = new EntryCursor(tree, bounds, false, NO_TIME)
  try {
    while (count > 0 && cursor.next(file.contents)) file.add(DELETE, tree.nodes, cursor.rawKey, NO_BYTES)
  } finally {
    cursor.erase()
  }
}
