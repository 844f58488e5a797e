// What the HTML report calls the areas and pages of a Pageseal file.
import { asBuffer, PAGE_BYTES } from '../base/bytes.js'
import { headerBytesOf } from '../file/create-vault.js'
import type { Layout } from '../scm/layout.js'
import type { Trial } from './case.js'
import { MARKER } from './plaintext.js'

const HEADER_COPY_BYTES = 16_384

export function labelsOf(layout: Layout): Trial['labels'] {
  const starts: [name: string, offset: number][] = [
    ['key header', 0],
    ['keyslots', 2 * HEADER_COPY_BYTES],
    ['superblocks', headerBytesOf(layout.mode)],
    ['progress words', layout.progressOffset(0)],
    ...Array.from({ length: layout.lanes }, (_, lane): [string, number] => [
      `buffer ${lane}`,
      layout.bufferOffset(lane),
    ]),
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
