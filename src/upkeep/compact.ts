// Compaction moves the last pages of the file into free ones nearer its start, and cuts off the end. It also rewrites
// the pages that lack a good mirror. Each round is an ordinary commit. Pages that states share stay shared, and no
// logical page changes.
import { setImmediate } from 'node:timers/promises'
import { hasCode } from '../base/errors.js'
import type { PagesToMove } from '../pagemap/mover.js'
import { FIRST_DATA_PAGE, isDiskFull, RESERVED_PAGES } from '../pagemap/space.js'
import type { TransactionManager } from '../transactions/manager.js'
import { FragilePages } from './fragile.js'
import { pace } from './pace.js'
import { withSnapshotsPinned } from './subject.js'

/** A round blocks the event loop while it moves this many pages, or a sixteenth of a large file. */
const ROUND_PAGES = 8192
const MAX_ROUNDS = 256
const MIN_MARGIN_PAGES = 16

export async function compact(file: TransactionManager): Promise<void> {
  // Mending needs room, which on a full disk only shrinking can make.
  try {
    await shrink(file)
  } catch (error) {
    // Shrinking stops at a page that cannot be read. Mending does not, and protects the other pages.
    if (hasCode(error, 'CORRUPT')) await mend(file)
    throw error
  }
  if (await mend(file)) await shrink(file)
}

async function shrink(file: TransactionManager): Promise<void> {
  // The first empty commit writes out lazy ones. The second frees the pages that only the first one's root listed.
  file.packed(() => file.housekeep(() => {}))
  file.housekeep(() => {})
  // The map nodes above moved pages are written again, and need room below the limit too. The margin is that room,
  // and grows whenever a round makes no progress.
  let margin = MIN_MARGIN_PAGES
  for (let round = 0, lastEnd = Infinity; round < MAX_ROUNDS; round++) {
    const { size, end } = file.findUsedPages()
    margin = Math.max(end < lastEnd ? margin : margin * 4, size >> 5)
    const goal = FIRST_DATA_PAGE + size + margin
    if (end <= goal) break
    lastEnd = end
    tryMoving(file, { limit: Math.max(goal, end - Math.max(ROUND_PAGES, end >> 4)) })
    await setImmediate()
    file.vault.device.check()
  }
  trim(file)
}

/** Cuts off the free pages at the end of the file, but for the reserve. */
export function trim(file: TransactionManager): void {
  // Lazy commits were promised room, so they take it first.
  file.freeze()
  const pageCount = Math.max(file.findUsedPages().end, FIRST_DATA_PAGE) + RESERVED_PAGES + MIN_MARGIN_PAGES
  if (pageCount < file.vault.pageCount) file.shrink(pageCount)
}

/** Gives fragile pages two good copies, if the disk has room for them. Returns whether it wrote any. */
async function mend(file: TransactionManager): Promise<boolean> {
  const live = file.pin(file.freeze().state)
  const fragile = new FragilePages(live.reader, file.mirrorRule)
  try {
    await withSnapshotsPinned(file, file.snapshotsIn(live), (views) =>
      pace(fragile.search([live, ...views]), file.vault),
    )
  } finally {
    file.unpin(live)
  }
  if (fragile.pages.size === 0) return false
  // Lazy commits were promised room, so they take it first.
  file.freeze()
  if (!file.tryEnsureFree(fragile.pagesToMend)) return false
  return tryMoving(file, { limit: Infinity, fragile: fragile.pages })
}

/** False if the disk had no room for the move. */
function tryMoving(file: TransactionManager, pages: PagesToMove): boolean {
  try {
    file.packed(() => file.movePages(pages))
    return true
  } catch (error) {
    if (!isDiskFull(error, file.vault)) throw error
    return false
  }
}
