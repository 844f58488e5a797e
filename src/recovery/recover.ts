// What an open does to the lanes and the bitmap before anything else touches a page.
import { isZero } from '../base/bytes.js'
import type { PhysicalPage } from '../base/numbers.js'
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
 * Settles the progress words: after the caller's next fence, what they read is durable. After a crash each is written
 * again, since a killed process may have left it visible and not durable. After a clean close each must be idle and is
 * zeroed, so that a word damaged since then cannot make a later recovery replay a stale buffer.
 */
export function settleWords(pages: EncryptedPages, crashed: boolean): void {
  const { device, layout } = pages
  for (const offset of allLanes(pages).map((lane) => layout.progressOffset(lane))) {
    if (crashed) rewrite(device, offset, WORD_BYTES)
    else if (!isZero(device.load(offset, WORD_BYTES))) device.stream(offset, new Uint8Array(WORD_BYTES))
  }
}

/** Sets any bit that is clear. Only for a file whose pages are all encrypted under one key. The caller fences. */
export function repairBitmap(pages: EncryptedPages, pageCount: number): void {
  if (pages.bitmap.findClear(0, pageCount, 1).length > 0) pages.bitmap.initialize(0, pageCount)
}

/** Replays the lanes, whose words are settled, then encrypts the pages left in plaintext and returns their count. */
export function recover(pages: EncryptedPages, state: FileState, interrupted: readonly Interrupted[]): number {
  for (const lane of allLanes(pages)) {
    const { copyFinished, cryptoFinished } = loadProgress(pages.device, pages.layout, lane)
    const entry = interrupted.find((candidate) => candidate.lane === lane)
    if (copyFinished || cryptoFinished) replaySettledLane(new Lane(pages, lane), entry)
  }
  if (pages.layout.mode === 'sealed' || state.rotating) return 0
  const lane = new Lane(pages, 0)
  let sealed = 0
  let next = runOnClearPages(lane, ENCRYPT, 0, state.pageCount)
  while (next > 0) {
    sealed += lane.batch.count
    next = runOnClearPages(lane, ENCRYPT, next, state.pageCount)
  }
  pages.wipe()
  return sealed
}

/** Runs the protocol on the next batch of pages whose bits are clear. Returns the page after it, or 0 for none. */
export function runOnClearPages(
  lane: Lane,
  operation: Operation,
  fromPage: PhysicalPage,
  toPage: PhysicalPage,
): PhysicalPage {
  const found = lane.pages.bitmap.findClear(fromPage, toPage, lane.pages.layout.runPages)
  if (found.length === 0) return 0
  lane.batch.clear()
  for (const page of found) lane.batch.add(page)
  lane.run(operation)
  return found[found.length - 1] + 1
}
