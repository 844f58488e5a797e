import { assertInvariant } from '../base/assert.js'
import type { EncryptedPages } from '../cipher/encrypted-pages.js'
import { Lane } from '../recovery/lane.js'
import { findInterrupted, replayLane, scrubBuffers } from '../recovery/replay.js'
import type { Pager } from './pager.js'
import type { Threads } from './threads.js'

/** Repairs what a dead thread left: its lane, its half-claimed frames and its pins. It can be run again. */
export function repairLane(
  pager: Pager,
  pages: EncryptedPages,
  threads: Threads,
  lane: number,
  readOnly: boolean,
): void {
  const { table, backing } = pager
  // A lane runs the protocol only while it holds page locks, so one without any needs no replay. Nor would a write be
  // safe then: only those locks keep the owner from closing the file meanwhile.
  if (!readOnly && threads.holdsLocks(lane) && threads.ownsFile) {
    // A region is not shared during a key rotation.
    const state = { pageCount: pager.pageCount, rotating: false }
    const interrupted = findInterrupted(pages.device, pages.layout, state, lane)
    for (const page of interrupted?.pages ?? []) assertInvariant(threads.isLockedBy(page, lane), 'T1', pages.device)
    replayLane(new Lane(pages, lane, threads), interrupted)
    if (pages.layout.mode === 'in-place') scrubBuffers(pages, [lane])
  }
  for (let frame = 0; frame < table.capacity; frame++) {
    if (table.isPinned(frame)) table.unpin(frame, lane)
    const page = Atomics.load(table.pageOf, frame) - 1
    if (page < 0 || !threads.isLockedBy(page, lane)) continue
    if (backing.holdsPlaintext(page, frame)) {
      table.publish(page, frame)
    } else {
      table.unpublish(page)
      backing.wipe(frame)
      table.free(frame)
    }
  }
}
