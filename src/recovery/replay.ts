// Finishes what a crash, or the death of a thread, interrupted. A replay that is itself interrupted can be run
// again. lane.ts has the terms and the invariants.
import { readUint32 } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import type { PhysicalPage } from '../base/numbers.js'
import type { EncryptedPages } from '../cipher/encrypted-pages.js'
import type { Layout } from '../scm/layout.js'
import { type Medium, rewrite } from '../scm/media/medium.js'
import { decodeProgress, LISTED, type Progress, WORD_BYTES } from '../scm/progress-word.js'
import { Lane } from './lane.js'
import { DECRYPT, ENCRYPT, type Replayable, ROTATE, UNDO_WRITE_BACK } from './operations.js'

/** An operation that a lane had begun and not ended. */
export interface Interrupted {
  readonly lane: number
  readonly operation: 'encrypt' | 'decrypt' | 'write-back' | 'rotate'
  /** The last step that had finished. */
  readonly finished: 'copy' | 'crypto'
  readonly pages: readonly number[]
}

/** What a replay must know of the superblock. */
export interface FileState {
  readonly pageCount: number
  readonly rotating: boolean
}

const OPERATIONS = { encrypt: ENCRYPT, decrypt: DECRYPT, 'write-back': UNDO_WRITE_BACK, rotate: ROTATE } as const

export function loadProgress(medium: Medium, layout: Layout, lane: number): Progress {
  return decodeProgress(medium.load(layout.progressOffset(lane), WORD_BYTES))
}

/** Infers the operation (P7). For a sealed file it is never one that writes plaintext, whatever the word says. */
function operationOf(layout: Layout, state: FileState, encrypts: boolean): Replayable | undefined {
  if (state.rotating && !encrypts) return ROTATE
  if (layout.mode === 'sealed') return encrypts ? UNDO_WRITE_BACK : undefined
  return state.rotating ? undefined : encrypts ? ENCRYPT : DECRYPT
}

function pagesOf(medium: Medium, layout: Layout, lane: number, { firstPage, count }: Progress): PhysicalPage[] {
  if (firstPage !== LISTED) return Array.from({ length: count }, (_, index) => firstPage + index)
  const list = medium.load(layout.pageListOffset(lane), count * 4)
  return Array.from({ length: count }, (_, index) => readUint32(list, index * 4))
}

/** Reads one lane's word. A sealed file ignores an invalid word, since authentication will find any damaged page. */
export function findInterrupted(
  medium: Medium,
  layout: Layout,
  state: FileState,
  lane: number,
): Interrupted | undefined {
  const progress = loadProgress(medium, layout, lane)
  if (!progress.copyFinished && !progress.cryptoFinished) return undefined
  const operation = operationOf(layout, state, progress.encrypts)
  if (operation !== undefined && progress.copyFinished && progress.count <= layout.runPages) {
    const pages = pagesOf(medium, layout, lane, progress)
    const finished = progress.cryptoFinished ? 'crypto' : 'copy'
    if (pages.every((page) => page < state.pageCount)) return { lane, operation: operation.name, finished, pages }
  }
  if (layout.mode === 'sealed') return undefined
  throw new PagesealError('CORRUPT', `The progress word of lane ${lane} is damaged; restore the file from a backup`)
}

/** Reads every lane's word, and writes nothing. */
export function findAllInterrupted(medium: Medium, layout: Layout, state: FileState): Interrupted[] {
  const all = Array.from({ length: layout.lanes }, (_, lane) => findInterrupted(medium, layout, state, lane))
  const interrupted = all.filter((entry) => entry !== undefined)
  // No page is ever in two lanes. Forged words could otherwise decrypt a page and then set its bit.
  const pages = interrupted.flatMap((entry) => entry.pages)
  if (new Set(pages).size === pages.length) return interrupted
  throw new PagesealError('CORRUPT', 'The progress words name a page twice; restore the file from a backup')
}

/** Takes the lane of a dead thread from any state to idle. */
export function replayLane(lane: Lane, interrupted: Interrupted | undefined): void {
  const { device, layout } = lane.pages
  if (interrupted !== undefined) {
    // The word that is visible may not be durable, and the replay relies on it.
    rewrite(device, layout.progressOffset(lane.index), WORD_BYTES)
    device.fence()
  }
  replaySettledLane(lane, interrupted)
}

/** Takes a lane whose word is known to be durable from any state to idle. */
export function replaySettledLane(lane: Lane, interrupted: Interrupted | undefined): void {
  lane.resume(interrupted?.pages ?? [])
  if (interrupted === undefined) return lane.persistProgress(0)

  const operation = OPERATIONS[interrupted.operation]
  if (interrupted.finished === 'copy') {
    operation.replay(lane)
    lane.pages.device.fence()
  }
  lane.finish(operation)
}

/** Erases whole buffers. A crash during Copy leaves plaintext in one, with nothing in its word to say so. */
export function scrubBuffers(pages: EncryptedPages, lanes: readonly number[]): void {
  for (const index of lanes) new Lane(pages, index).scrub()
  pages.device.fence()
}
