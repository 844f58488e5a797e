// A sector's bytes follow from its place and from how often it has been written. So a check finds a changed bit, a
// block in the wrong place, and a write that was lost.
import { PagesealError } from '../base/errors.js'
import { scramble } from '../crash/simulation/random.js'
import { GOLDEN } from './random.js'

export const SECTOR_BYTES = 512
/** The write counts for a region of this size take 2 GiB of memory. */
export const MAX_VERIFIED_BYTES: number = 2 ** 38
const SECTOR_WORDS = SECTOR_BYTES / 4

/** For each sector of a region, the writes that verifying jobs have made to it. All threads share it. */
export function createVersions(sizeBytes: number): Int32Array {
  return new Int32Array(new SharedArrayBuffer((sizeBytes / SECTOR_BYTES) * 4))
}

/** Makes and checks the content of `block`, which is whole sectors at the start of its buffer. */
export class Verifier {
  private readonly words: Int32Array
  private readonly versions: Int32Array

  constructor(block: Uint8Array, versions: Int32Array) {
    this.words = new Int32Array(block.buffer, 0, block.length / 4)
    this.versions = versions
  }

  /** Fills the block with what a new write at `sector` is to store. */
  fill(sector: number): void {
    const { words, versions } = this
    for (let at = 0; at < words.length; sector++) {
      let word = firstWord(sector, ++versions[sector])
      for (const end = at + SECTOR_WORDS; at < end; word = (word + GOLDEN) | 0) words[at++] = word
    }
  }

  /** Throws unless the block holds what was last written at `sector`. */
  check(sector: number): void {
    const { words, versions } = this
    for (let at = 0; at < words.length; sector++) {
      let word = firstWord(sector, versions[sector])
      for (const end = at + SECTOR_WORDS; at < end; word = (word + GOLDEN) | 0) {
        if (words[at++] !== word) throw mismatch(sector)
      }
    }
  }
}

function firstWord(sector: number, version: number): number {
  return scramble(scramble(sector) + version)
}

function mismatch(sector: number): PagesealError {
  const place = `the ${SECTOR_BYTES} bytes at offset ${sector * SECTOR_BYTES} of the region`
  return new PagesealError('CORRUPT', `verify failed: ${place} are not what was last written with verify`)
}
