// What an open does to the lanes and the bitmap before anything else touches a page.
import { isZero } from '../base/bytes.js'
import type { EncryptedPages } from '../cipher/encrypted-pages.js'
import { rewrite } from '../scm/media/medium.js'
import { WORD_BYTES } from '../scm/progress-word.js'
import { Lane, type Operation } from './lane.js'
import { ENCRYPT } from './operations.js'
import { type FileState, type Interrupted, loadProgress, replaySettledLane } from './replay.js'

/** What opening a file found and did. */
export interface RecoveryReport {
  /** The last writer did not close the file. */
  readonly crashed: boolean
  /** The operations that were replayed. */
  readonly replayed: readonly Interrupted[]
  /** The plaintext pages of an in-place file that were encrypted. */
  readonly sealedPages: number
  /** A key rotation was under way. A writable open finishes it. */
  readonly rotating: boolean
}

export const NOTHING_RECOVERED: RecoveryReport = Object.freeze({
  crashed: false,
  replayed: Object.freeze([]),
  sealedPages: 0,
  rotating: false,
})

export function allLanes(pages: EncryptedPages): number[] {
  return Array.from({ length: pages.layout.lanes }, (_, lane) => lane)
}

/**
 * Writes every word again, for the caller's next fence: an idle one may be visible and not durable. After a clean
 * close none can be active, so there the bits are cleared as well, lest a flipped one replay a stale buffer later.
 */
export function settleWords(pages: EncryptedPages, crashed: boolean): void {
  const { device, layout } = pages
  for (const offset of allLanes(pages).map((lane) => layout.progressOffset(lane))) {
    if (crashed) rewrite(device, offset, WORD_BYTES)
    else if (!isZero(device.load(offset, WORD_BYTES))) device.stream(offset, new Uint8Array(WORD_BYTES))
  }
}

/** For a file whose pages are all encrypted under one key, so that a clear bit is wrong. The caller fences. */
export function repairBitmap(pages: EncryptedPages, pageCount: number): void {
  if (pages.bitmap.findClear(0, pageCount, 1).length > 0) pages.bitmap.initialize(0, pageCount)
}

/** Replays the lanes, whose words are settled, and encrypts the pages left in plaintext. Returns how many those were. */
export function recover(pages: EncryptedPages, state: FileState, interrupted: readonly Interrupted[]): number {
  for (const lane of allLanes(pages)) {
    const { copyFinished, cryptoFinished } = loadProgress(pages.device, pages.layout, lane)
    const entry = interrupted.find((candidate) => candidate.lane === lane)
    if (copyFinished || cryptoFinished) replaySettledLane(pages, lane, entry)
  }
  if (pages.layout.mode === 'sealed' || state.rotating) return 0
  const lane = new Lane(pages, 0)
  let sealed = 0
  for (let page = 0; (page = runOnClearPages(lane, ENCRYPT, page, state.pageCount)) > 0;) sealed += lane.batch.count
  pages.wipe()
  return sealed
}

/** Runs the protocol on the next batch of pages whose bits are clear. Returns the page after it, or 0 for none. */
export function runOnClearPages(lane: Lane, operation: Operation, fromPage: number, toPage: number): number {
  const found = lane.pages.bitmap.findClear(fromPage, toPage, lane.pages.layout.runPages)
  if (found.length === 0) return 0
  lane.batch.count = 0
  for (const page of found) lane.batch.add(page)
  lane.run(operation)
  return found[found.length - 1] + 1
}
