// What the campaign writes. Each aligned word is a marker and one byte that depends on its place and on the write, so
// a single leaked word can be found, and a byte that is out of date or out of place can be told.
import { PAGE_BYTES } from '../../base/bytes.js'
import { scramble } from '../../crash/simulation/random.js'

export const MARKER: Buffer = Buffer.from('~plain~')

/** The pages that a region of the campaign can grow to. */
export const MAX_PAGES: number = 24

const contents: Buffer[] = []

/** The bytes that write number `version` puts at each offset that it covers. Not to be changed. */
export function contentOf(version: number): Buffer {
  return (contents[version % 256] ??= makeContent(version))
}

function makeContent(version: number): Buffer {
  const bytes = Buffer.alloc(MAX_PAGES * PAGE_BYTES)
  for (let at = 0; at < bytes.length; at += 8) {
    bytes.set(MARKER, at)
    bytes[at + MARKER.length] = scramble(at) + version
  }
  return bytes
}

/** A secret is named by a letter. */
export function keyOf(name: string): Buffer {
  return Buffer.alloc(32, name)
}
