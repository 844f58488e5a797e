// Where things lie in a region of the campaign, and what the HTML report calls them.
import { asBuffer, PAGE_BYTES } from '../../base/bytes.js'
import { headerBytesOf } from '../../file/create-vault.js'
import { Layout } from '../../scm/layout.js'
import type { Trial } from '../case.js'
import { MARKER, MAX_PAGES } from './content.js'
import type { Script } from './script.js'

const HEADER_COPY_BYTES = 16_384

export function layoutOf({ mode, runPages, steps, afterwards }: Script): Layout {
  const lanes = [...steps, ...afterwards].some(({ kind }) => kind === 'lanes') ? 2 : 1
  return new Layout({ mode, lanes, runPages, maxPages: MAX_PAGES }, headerBytesOf(mode))
}

export function allLanes(layout: Layout): number[] {
  return Array.from({ length: layout.lanes }, (_, lane) => lane)
}

export function labelsOf(layout: Layout): Trial['labels'] {
  const starts: [name: string, offset: number][] = [
    ['key header', 0],
    ['keyslots', 2 * HEADER_COPY_BYTES],
    ['superblocks', headerBytesOf(layout.mode)],
    ['progress words', layout.progressOffset(0)],
    ...allLanes(layout).map((lane): [string, number] => [`buffer ${lane}`, layout.bufferOffset(lane)]),
    ['bitmap', layout.bitmapOffset(0)],
    ['data', layout.pageOffset(0)],
  ]
  const areas = starts.map(([name, offset], index) => {
    return { name, offset, length: (starts[index + 1]?.[1] ?? layout.fileBytes(layout.maxPages)) - offset }
  })
  const holdsPages = (offset: number): boolean =>
    offset >= layout.pageOffset(0) || (offset >= layout.bufferOffset(0) && offset < layout.bitmapOffset(0))
  return {
    areas,
    classify({ number, bytes }) {
      if (asBuffer(bytes).includes(MARKER)) return 'plaintext'
      // A page list, or a page that a few bytes were written to, is mostly zeros. Ciphertext is not.
      const dense = bytes.filter((byte) => byte !== 0).length > 48
      return holdsPages(number * PAGE_BYTES) && dense ? 'encrypted' : 'metadata'
    },
  }
}
