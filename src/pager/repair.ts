import type { EncryptedPages } from '../cipher/encrypted-pages.js'
import { findInterrupted, replayLane, scrubBuffers } from '../recovery/replay.js'
import type { Pager } from './pager.js'
import type { Threads } from './threads.js'

/** Puts right what a dead thread left: its lane, its half-claimed slots and its pins. It can be run again. */
export function repairLane(
  pager: Pager,
  pages: EncryptedPages,
  threads: Threads,
  lane: number,
  readOnly: boolean,
): void {
  const { table, backing } = pager
  // A lane runs the protocol only while it holds pages. Without one the file is not ours to write: it may be closed.
  if (!readOnly && threads.holdsLocks(lane) && threads.ownsFile) {
    // A region is not shared during a key rotation.
    const state = { pageCount: pager.pageCount, rotating: false }
    replayLane(pages, lane, findInterrupted(pages.device, pages.layout, state, lane))
    if (pages.layout.mode === 'in-place') scrubBuffers(pages, [lane])
  }
  for (let slot = 0; slot < table.capacity; slot++) {
    if (table.pins[slot] !== 0) Atomics.and(table.pins, slot, ~(1 << lane))
    const page = Atomics.load(table.pageOf, slot) - 1
    if (page < 0 || !threads.isLockedBy(page, lane)) continue
    if (backing.holdsPlaintext(page, slot)) {
      table.publish(page, slot)
    } else {
      table.slotOf[page] = 0
      backing.wipe(slot)
      table.free(slot)
    }
  }
}
