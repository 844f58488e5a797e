// An adapter does its work on the calling thread, so its promises are settled when it returns them. A loop that awaits
// only such promises would keep timers and I/O from ever running.
import { setImmediate } from 'node:timers/promises'

/** The work between two turns of the event loop: some milliseconds' worth. */
const ENTRIES_PER_TURN = 1000
const BYTES_PER_ENTRY = 1024

let entriesSinceTurn = 0
let turn: Promise<void> | undefined

/**
 * Counts work that has been done. Now and then it returns a promise for the next turn of the event loop. Until that
 * turn every caller gets the same one, so that calls still end in the order in which they were made.
 */
export function pauseAfter(entries: number, bytes: number = 0): Promise<void> | undefined {
  entriesSinceTurn += Math.max(entries, 1) + bytes / BYTES_PER_ENTRY
  if (entriesSinceTurn >= ENTRIES_PER_TURN) turn ??= nextTurn()
  return turn
}

async function nextTurn(): Promise<void> {
  await setImmediate()
  entriesSinceTurn = 0
  turn = undefined
}

/** Returns `result`, which took `entries` to make, at once or after a pause. */
export function paced<T>(result: T, entries: number, bytes: number = 0): T | Promise<T> {
  return pauseAfter(entries, bytes)?.then(() => result) ?? result
}
