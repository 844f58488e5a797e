// Checks of the raw bytes of a medium, which hold for regions, volumes and stores alike.
import { isZero, PAGE_BYTES } from '../base/bytes.js'
import type { SimulatedMedium } from '../crash/index.js'
import { keyslotsExtent, subtract, takenExtents } from '../luks/header/areas.js'
import { readHeader } from '../luks/header/header.js'
import type { Layout } from '../scm/layout.js'
import { MARKER } from './plaintext.js'

export function demand(condition: boolean, complaint: string): asserts condition {
  if (!condition) throw new Error(complaint)
}

export function demandNoPlaintext(medium: SimulatedMedium, when: string): void {
  const offset = medium.indexOf(MARKER)
  if (offset >= 0) throw new Error(`Plaintext lies at 0x${offset.toString(16)} ${when}`)
}

/** Key material that no keyslot owns would let a secret that was removed open the file. */
export function auditKeyslots(medium: SimulatedMedium): void {
  const header = readHeader(medium)
  const free = subtract([keyslotsExtent(header)], takenExtents(header.metadata))
  const isFree = (page: number): boolean =>
    free.some(({ start, end }) => start <= page * PAGE_BYTES && page * PAGE_BYTES < end)
  demand(!medium.nonZeroPages().some(isFree), 'Key material is left outside the keyslots')
}

/** Right after a rotation the rollback buffers must be empty, since a page in one would be under the old key. */
export function auditBuffers(medium: SimulatedMedium, layout: Layout): void {
  for (let lane = 0; lane < layout.lanes; lane++) {
    const buffer = medium.load(layout.bufferOffset(lane), layout.runPages * layout.recordBytes)
    demand(isZero(buffer), `The buffer of lane ${lane} keeps a page under the old key`)
  }
}
