// What the campaign writes. Each aligned word is a marker and one byte that depends on its place and on the write, so
// a search finds a single leaked word, and a comparison finds a byte that is out of date or out of place.
import { PAGE_BYTES } from '../base/bytes.js'
import { scramble } from '../crash/simulation/random.js'

export const MARKER: Buffer = Buffer.from('~plain~')

/** The pages that a region of the campaign can grow to. */
export const MAX_PAGES: number = 24

const contents: Buffer[] = []

/** The bytes that write number `version` puts at each offset that it covers. Not to be changed. */
export function contentOf(version: number): Buffer {
  contents[version % 256] ??= makeContent(version)
  return contents[version % 256]
}

function makeContent(version: number): Buffer {
  const bytes = Buffer.alloc(MAX_PAGES * PAGE_BYTES)
  for (let at = 0; at < bytes.length; at += 8) {
    bytes.set(MARKER, at)
    bytes[at + MARKER.length] = scramble(at) + version
  }
  return bytes
}
