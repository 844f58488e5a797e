// Checks the raw bytes of a region's image, before the engine has opened and repaired it.
import { asBuffer, isZero, PAGE_BYTES } from '../../base/bytes.js'
import type { SimulatedMedium } from '../../crash/index.js'
import { headerBytesOf } from '../../file/create-vault.js'
import { readCopies } from '../../luks/header/choose-copy.js'
import { findAllInterrupted } from '../../recovery/replay.js'
import type { Layout } from '../../scm/layout.js'
import { loadSuperblocks } from '../../scm/superblock.js'
import { demand, demandNoPlaintext } from '../audit.js'
import { MARKER } from '../plaintext.js'
import type { Model } from './model.js'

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
  // During a rotation a page's bit says which key it is under, which cannot be checked without decrypting it.
  if (!model.rotating) auditBitmap(medium, layout, model)
}

/** A page is ciphertext if its bit is set and plaintext if not, unless a lane was interrupted on it. */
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
