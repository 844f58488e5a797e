// What must hold of the bytes on the medium, whatever the engine would make of them.
import { asBuffer, isZero, PAGE_BYTES } from '../../base/bytes.js'
import type { SimulatedMedium } from '../../crash/index.js'
import { headerBytesOf } from '../../file/create-vault.js'
import { keyslotsExtent, subtract, takenExtents } from '../../luks/header/areas.js'
import { readCopies } from '../../luks/header/choose-copy.js'
import { readHeader } from '../../luks/header/header.js'
import { findAllInterrupted } from '../../recovery/replay.js'
import type { Layout } from '../../scm/layout.js'
import { loadSuperblocks } from '../../scm/superblock.js'
import { MARKER } from './content.js'
import { allLanes } from './geometry.js'
import type { Model } from './model.js'

export function demand(condition: boolean, complaint: string): asserts condition {
  if (!condition) throw new Error(complaint)
}

export function demandNoPlaintext(medium: SimulatedMedium, when: string): void {
  const offset = medium.indexOf(MARKER)
  if (offset >= 0) throw new Error(`Plaintext lies at 0x${offset.toString(16)} ${when}`)
}

/** Checks an image as a crash left it. */
export function auditImage(medium: SimulatedMedium, layout: Layout, model: Model): void {
  const sealed = layout.mode === 'sealed'
  if (sealed || !model.exposed) demandNoPlaintext(medium, sealed ? 'in a sealed file' : 'after the region was sealed')
  if (!model.exists) return

  const { newest, agree } = readCopies(medium)
  const guarded = newest.metadata.config.requirements !== undefined
  if (sealed || medium.indexOf(MARKER) >= 0) demand(guarded, 'The header lets cryptsetup take the file for its own')
  else if (model.closed) demand(!guarded, 'The header of a closed in-place file still has a requirement')
  if (model.settled) {
    const [first, second] = loadSuperblocks(medium, headerBytesOf(layout.mode))
    demand(second !== undefined && first.equals(second), 'The superblocks differ though no update is under way')
    demand(agree, 'The copies of the header differ though no update is under way')
  }
  // During a rotation a bit names a key, and only decrypting the page can show it wrong.
  if (!model.rotating) auditBitmap(medium, layout, model)
}

/** Each page that no lane is working on is what its bit says. */
function auditBitmap(medium: SimulatedMedium, layout: Layout, model: Model): void {
  const pageCount = Math.ceil(Math.min(...model.sizes) / PAGE_BYTES)
  const bits = medium.load(layout.bitmapOffset(0), Math.ceil(pageCount / 8))
  const interrupted = findAllInterrupted(medium, layout, { pageCount: layout.maxPages, rotating: false })
  for (let page = 0; page < pageCount; page++) {
    const set = (bits[page >> 3] & (1 << (page & 7))) !== 0
    if (layout.mode === 'sealed') {
      demand(set, `The bit of sealed page ${page} is clear`)
    } else if (!interrupted.some(({ pages }) => pages.includes(page))) {
      const bytes = asBuffer(medium.load(layout.pageOffset(page), PAGE_BYTES))
      if (set) demand(!isZero(bytes) && !bytes.includes(MARKER), `Page ${page} is plaintext but its bit is set`)
      else demand(model.allows(page, bytes), `Page ${page} is not its plaintext but its bit is clear`)
    }
  }
}

/** Key material that no keyslot owns would let a secret that was removed open the file. */
export function auditKeyslots(medium: SimulatedMedium): void {
  const header = readHeader(medium)
  const free = subtract([keyslotsExtent(header)], takenExtents(header.metadata))
  const isFree = (page: number): boolean =>
    free.some(({ start, end }) => start <= page * PAGE_BYTES && page * PAGE_BYTES < end)
  demand(!medium.nonZeroPages().some(isFree), 'Key material is left outside the keyslots')
}

/** Right after a rotation, anything in a rollback buffer is under the old key. */
export function auditBuffers(medium: SimulatedMedium, layout: Layout): void {
  for (const lane of allLanes(layout)) {
    const buffer = medium.load(layout.bufferOffset(lane), layout.runPages * layout.recordBytes)
    demand(isZero(buffer), `The buffer of lane ${lane} keeps a page under the old key`)
  }
}
