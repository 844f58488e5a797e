// Compaction first purges and repacks a store's leaves, where it may. It then moves the last pages of the file into
// free ones nearer its start, and cuts off the end. It also rewrites the pages that lack a good mirror. Each round of
// moving is an ordinary commit, in which pages that states share stay shared and no logical page changes.
import { hasCode, unlessDamaged } from '../base/errors.js'
import type { PagesToMove } from '../pagemap/mover.js'
import { FIRST_DATA_PAGE, ifPossible, RESERVED_PAGES, unlessDiskFull } from '../pagemap/space.js'
import type { Head } from '../transactions/head.js'
import { FIRST_SEGMENT_PAGES } from '../transactions/log/plan.js'
import type { TransactionManager } from '../transactions/manager.js'
import { waitForReaders } from '../transactions/sharing/wait-for-readers.js'
import { FragilePages } from './fragile.js'
import { pace, pause } from './pace.js'
import { withSnapshotsPinned } from './subject.js'

/** A round blocks the event loop while it moves this many pages, or a sixteenth of a large file. */
const ROUND_PAGES = 8192
const MAX_ROUNDS = 256
const MIN_MARGIN_PAGES = 16
/** Enough that the next few commits need not grow the file again. */
const SPARE_PAGES = 40
const MIN_RETURNED_PAGES = 2 * FIRST_SEGMENT_PAGES

export interface CompactOptions {
  /**
   * Whether to fill a store's leaves. Snapshots keep the old ones, and overlays on the present contents no longer fit.
   * So by default it is done only where there can be neither.
   */
  repack?: boolean
}

export interface CompactReport {
  /** Set if that default kept it from repacking: the store has snapshots, or may have overlays. */
  readonly notRepacked?: 'snapshots' | 'overlays'
}

/** The steps that change logical pages, for a kind of file that has any. */
export interface Tidying {
  purge?(): Iterable<void>
  repack?(): Iterable<void>
}

export async function compact(
  file: TransactionManager,
  { purge, repack }: Tidying,
  wanted: boolean | undefined,
): Promise<CompactReport> {
  // Repacking an overlay would copy its base into it.
  const mayChange = wanted !== false && file.pages.base === undefined
  const [purging, steps] = [purge, repack].map((start) => (mayChange ? start?.()[Symbol.iterator]() : undefined))
  const purgeSome = (): boolean => (wanted === true || !file.mayHaveOverlays) && purging?.next().done === false
  const findObstacle = (): CompactReport['notRepacked'] => {
    if (steps === undefined || wanted === true) return undefined
    if (unlessDamaged(() => file.pages.snapshotsIn().length) !== 0) return 'snapshots'
    return file.mayHaveOverlays ? 'overlays' : undefined
  }
  let notRepacked: CompactReport['notRepacked']
  const repackSome = (): boolean => {
    notRepacked = findObstacle()
    return notRepacked === undefined && steps?.next().done === false
  }
  await file.access.inTurnAsync(() => file.mergeAll())
  while (await file.access.inTurnAsync(purgeSome)) await pause(file.vault)
  while (await file.access.inTurnAsync(repackSome)) await pause(file.vault)
  await shrinkAndMend(file)
  return notRepacked === undefined ? {} : { notRepacked }
}

async function shrinkAndMend(file: TransactionManager): Promise<void> {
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
  const { access } = file
  // This commit also writes both roots anew.
  await access.inTurnAsync(() => file.housekeep(() => {}))
  // The map nodes above moved pages are written again, and need room below the limit too. The margin is that room,
  // and grows whenever a round makes no progress.
  let margin = MIN_MARGIN_PAGES
  let lastEnd = Infinity
  let rounds = 0
  const moveSome = (): boolean => {
    // The log cannot be moved, so it is started anew at the end. Writes between the rounds start one too.
    file.dropLog()
    const { size, end } = file.pages.space.collect()
    margin = Math.max(end < lastEnd ? margin : margin * 4, size >> 5)
    const goal = FIRST_DATA_PAGE + size + margin
    const isDone = end <= goal || rounds === MAX_ROUNDS
    if (isDone) trim(file)
    else tryMoving(file, { limit: Math.max(goal, end - Math.max(ROUND_PAGES, end >> 4)) })
    lastEnd = end
    rounds++
    return !isDone
  }
  // The pages that other handles read cannot be moved or cut off. If one stays with them, waiting again is of no use.
  for (let waits = true; await access.inTurnAsync(moveSome);) {
    await pause(file.vault)
    waits &&= await waitForReaders(file.pages)
  }
}

/**
 * For a close. Heavy writing grows the file by its log, and by as much again in room that is kept for the log's
 * operations. This gives that back, in one round of moving.
 */
export function giveBackLogRoom(file: TransactionManager): void {
  const { vault, pages, logPages } = file
  if (logPages < Math.max(MIN_RETURNED_PAGES, vault.pageCount >> 4)) return
  const giveBack = (): void => {
    file.flushNow()
    file.dropLog()
    const { size, end } = pages.space.collect()
    const goal = FIRST_DATA_PAGE + size + Math.max(MIN_MARGIN_PAGES, size >> 4)
    const limit = Math.max(goal, vault.pageCount - 3 * logPages)
    // An app may have noted the commit number before the close.
    if (end > limit) tryMoving(file, { limit }, { commit: file.head.commit })
    trim(file, limit)
  }
  // The file is only larger than it could be if this fails.
  ifPossible(vault, giveBack)
}

/** Cuts off the free pages at the end of the file, but for the reserve and a small log, and none below `least`. */
export function trim(file: TransactionManager, least: number = FIRST_DATA_PAGE): void {
  const { space } = file.pages
  file.dropLog()
  const spare = RESERVED_PAGES + space.promisedPages + FIRST_SEGMENT_PAGES + SPARE_PAGES
  const pageCount = Math.max(space.collect().end, least) + spare
  if (pageCount < file.vault.pageCount) space.shrink(pageCount)
  file.startLog()
}

/** Gives fragile pages two good copies, if the disk has room for them. Returns whether it wrote any. */
async function mend(file: TransactionManager): Promise<boolean> {
  const { pages } = file
  file.access.refresh()
  const live = pages.pin(pages.state)
  const fragile = new FragilePages(live.reader, file.model.mirrorRule)
  try {
    await withSnapshotsPinned(file, pages.snapshotsIn(live), (snapshots) =>
      pace(fragile.search([live, ...snapshots.map(({ view }) => view)]), file.vault),
    )
  } finally {
    pages.unpin(live)
  }
  if (fragile.pages.size === 0) return false
  return file.access.inTurnAsync(() => {
    file.mergeAll()
    return pages.space.tryEnsure(fragile.pagesToMend) && tryMoving(file, { limit: Infinity, fragile: fragile.pages })
  })
}

/** False if the disk had no room for the move. */
function tryMoving(file: TransactionManager, pages: PagesToMove, head?: Partial<Head>): boolean {
  return unlessDiskFull(file.vault, () =>
    file.pages.space.packed(() => file.housekeep(() => file.pages.move(pages), head)),
  )
}
