// Finishes what a crash, or the death of a thread, interrupted. It can crash too, and be run again.
import { readUint32 } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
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

/** A sealed file has no operation that writes plaintext, whatever its words say. */
function operationOf(layout: Layout, state: FileState, encrypts: boolean): Replayable | undefined {
  if (state.rotating && !encrypts) return ROTATE
  if (layout.mode === 'sealed') return encrypts ? UNDO_WRITE_BACK : undefined
  return state.rotating ? undefined : encrypts ? ENCRYPT : DECRYPT
}

function pagesOf(medium: Medium, layout: Layout, lane: number, { firstPage, count }: Progress): number[] {
  if (firstPage !== LISTED) return Array.from({ length: count }, (_, index) => firstPage + index)
  const list = medium.load(layout.pageListOffset(lane), count * 4)
  return Array.from({ length: count }, (_, index) => readUint32(list, index * 4))
}

/** Reads one lane's word. Nonsense in a sealed file is dropped, since each page there vouches for itself. */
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
  // No page is ever in two lanes. Forged words could otherwise decrypt a page and then mark it encrypted.
  const pages = interrupted.flatMap((entry) => entry.pages)
  if (new Set(pages).size === pages.length) return interrupted
  throw new PagesealError('CORRUPT', 'The progress words name a page twice; restore the file from a backup')
}

/** Takes the lane of a dead thread from any state to idle. */
export function replayLane(pages: EncryptedPages, index: number, interrupted: Interrupted | undefined): void {
  if (interrupted !== undefined) {
    // The word that is visible may not be durable, and the replay relies on it.
    rewrite(pages.device, pages.layout.progressOffset(index), WORD_BYTES)
    pages.device.fence()
  }
  replaySettledLane(pages, index, interrupted)
}

/** The same for a lane whose word is known to be durable. */
export function replaySettledLane(pages: EncryptedPages, index: number, interrupted: Interrupted | undefined): void {
  const lane = new Lane(pages, index)
  pages.device.loadInto(pages.layout.progressOffset(index), lane.word, 0, WORD_BYTES)
  if (interrupted === undefined) return lane.persistProgress(0)

  const operation = OPERATIONS[interrupted.operation]
  for (const page of interrupted.pages) lane.batch.add(page)
  if (interrupted.finished === 'copy') {
    operation.replay(lane)
    pages.device.fence()
  }
  lane.finish(operation)
}

/** Erases whole buffers. A crash during Copy leaves plaintext in one, with nothing in its word to say so. */
export function scrubBuffers(pages: EncryptedPages, lanes: readonly number[]): void {
  for (const index of lanes) new Lane(pages, index).scrub()
  pages.device.fence()
}
