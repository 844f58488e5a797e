// A lane's progress word, little-endian:
//
//   bit 0      Copy finished        bits 3-11    pages in the batch, minus one
//   bit 1      Crypto finished      bits 12-63   the first page of a run, or all ones: see the lane's page list
//   bit 2      the operation encrypts
//
// While bit 0 or 1 is set, only the low byte changes. So the word is safe even where a write can tear at any byte.
import { readUint32, writeUint32 } from '../base/bytes.js'
import type { PhysicalPage } from '../base/numbers.js'

export const WORD_BYTES = 8

export const COPY_FINISHED = 1
export const CRYPTO_FINISHED = 2
const ENCRYPTS = 4

/** Stands for the first page when the batch is not one run. */
export const LISTED = 2 ** 52 - 1

export interface Progress {
  readonly copyFinished: boolean
  readonly cryptoFinished: boolean
  readonly encrypts: boolean
  readonly count: number
  readonly firstPage: PhysicalPage
}

/** Writes the word for a batch that has made no progress yet. */
export function encodeProgress(word: Uint8Array, encrypts: boolean, firstPage: PhysicalPage, count: number): void {
  writeUint32(word, 0, (encrypts ? ENCRYPTS : 0) | ((count - 1) << 3) | ((firstPage % 2 ** 20) << 12))
  writeUint32(word, 4, Math.floor(firstPage / 2 ** 20))
}

export function decodeProgress(word: Uint8Array): Progress {
  const low = readUint32(word, 0)
  return {
    copyFinished: (low & COPY_FINISHED) !== 0,
    cryptoFinished: (low & CRYPTO_FINISHED) !== 0,
    encrypts: (low & ENCRYPTS) !== 0,
    count: ((low >>> 3) & 511) + 1,
    firstPage: (low >>> 12) + readUint32(word, 4) * 2 ** 20,
  }
}
