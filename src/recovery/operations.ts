// The operations that a lane runs, each with its Crypto step and what a replay does in that step's place.
import { copyBytes, PAGE_BYTES } from '../base/bytes.js'
import type { PhysicalPage } from '../base/numbers.js'
import { CHUNK_PAGES, type EncryptedPages } from '../cipher/encrypted-pages.js'
import { SealedCipher } from '../cipher/sealed-cipher.js'
import type { Lane, Operation } from './lane.js'

/** An operation that a replay can finish. */
export interface Replayable extends Operation {
  readonly name: 'encrypt' | 'decrypt' | 'write-back' | 'rotate'
  /** The Crypto step after a crash, when the pages may be torn and only the buffer is whole. */
  replay(lane: Lane): void
}

/** Leaves in `output` the new form of `count` records. */
type Conversion = (
  pages: EncryptedPages,
  page: PhysicalPage,
  count: number,
  input: Uint8Array,
  start: number,
  output: Uint8Array,
) => void

/**
 * Overwrites the batch with its new form. A replay reads the buffer, since the pages may be torn. Otherwise the pages
 * are read: they equal their copies and are in the processor's cache, which the streamed copies have bypassed.
 */
function convert(lane: Lane, conversion: Conversion, fromBuffer: boolean): void {
  const { batch, pages } = lane
  const { device, layout } = pages
  for (let index = 0, run; index < batch.count; index += run) {
    run = batch.runAt(index, CHUNK_PAGES)
    const offset = layout.pageOffset(batch.pages[index])
    const input = device.view(fromBuffer ? lane.copyOffset(index) : offset, run * layout.recordBytes)
    const output = pages.records(run)
    conversion(pages, batch.pages[index], run, input, device.viewStart, output)
    device.streamFrom(offset, output, 0, run * layout.recordBytes)
  }
}

function steps(conversion: Conversion): Pick<Replayable, 'crypto' | 'replay'> {
  return { crypto: (lane) => convert(lane, conversion, false), replay: (lane) => convert(lane, conversion, true) }
}

function isInPlaceUnderOneKey({ layout, oldCipher }: EncryptedPages): boolean {
  return layout.mode === 'in-place' && oldCipher === undefined
}

export const DECRYPT: Replayable = {
  name: 'decrypt',
  encrypts: false,
  bit: false,
  scrubs: false,
  suits: isInPlaceUnderOneKey,
  ...steps((pages, page, count, input, start, output) => pages.cipher.decrypt(page, count, output, 0, input, start)),
}

export const ENCRYPT: Replayable = {
  name: 'encrypt',
  encrypts: true,
  bit: true,
  scrubs: true,
  suits: isInPlaceUnderOneKey,
  ...steps((pages, page, count, input, start, output) => pages.cipher.encrypt(page, count, input, start, output, 0)),
}

/**
 * Re-encrypts pages under the new key. A sealed page that is not authentic under the old key stays as it is: it has
 * been written under the new key already, or it is a free page that a crash has torn.
 */
export const ROTATE: Replayable = {
  name: 'rotate',
  encrypts: false,
  bit: true,
  scrubs: false,
  suits: ({ oldCipher }) => oldCipher !== undefined,
  ...steps(({ cipher, oldCipher, layout }, page, count, input, start, output) => {
    const plain = new Uint8Array(PAGE_BYTES)
    copyBytes(input, start, output, 0, count * layout.recordBytes)
    for (let index = 0, at = 0; index < count; index++, at += layout.recordBytes) {
      if (oldCipher?.decrypt(page + index, 1, plain, 0, output, at) !== 1) continue
      if (cipher instanceof SealedCipher) cipher.encryptKeepingStamp(page + index, plain, output, at)
      else cipher.encrypt(page + index, 1, plain, 0, output, at)
    }
    plain.fill(0)
  }),
}

/** Puts back the old form of each sealed page. A copy that is not authentic never replaces anything. */
function restore(lane: Lane): void {
  const { batch } = lane
  const { cipher, oldCipher, device, layout } = lane.pages
  const plain = new Uint8Array(PAGE_BYTES)
  for (let index = 0; index < batch.count; index++) {
    const page = batch.pages[index]
    const record = device.load(lane.copyOffset(index), layout.recordBytes)
    if ([cipher, oldCipher].some((candidate) => candidate?.decrypt(page, 1, plain, 0, record, 0) === 1)) {
      device.stream(layout.pageOffset(page), record)
    }
  }
  plain.fill(0)
}

/** Writes changed frames to sealed pages. The frames do not survive a crash, so a replay puts the old pages back. */
export function writeBack(crypto: (lane: Lane) => void): Replayable {
  const suits = ({ layout }: EncryptedPages): boolean => layout.mode === 'sealed'
  return { name: 'write-back', encrypts: true, bit: undefined, scrubs: false, suits, crypto, replay: restore }
}

export const UNDO_WRITE_BACK: Replayable = writeBack(restore)
