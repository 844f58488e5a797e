// The Copy / Crypto / Update protocol, which overwrites pages so that a crash at any moment loses none of them.
//
// Terms:
// lane            One thread's progress word and rollback buffer, both on the medium.
// progress word   Eight bytes that name a batch and the last step that finished. It is idle when none has.
// batch           The pages that go through the steps together. A run is a part of it that is consecutive.
// Copy            Saves the batch's pages in the rollback buffer.
// Crypto          Overwrites the pages with their new form.
// Update          Scrubs the buffer (overwrites it with zeros) if it took plaintext, and sets the pages' bits.
// replay          Takes an interrupted lane to idle: see replay.ts.
//
//   idle --Copy--> copy finished --Crypto--> crypto finished --Update--> idle
//   replay:        repeats Crypto, or undoes it     repeats Update
//
// Invariants, of every image that a crash can leave:
// P1. Until the word says that Copy finished, the pages and their bits are as they were.
// P2. While the word says that Copy finished and Crypto did not, the buffer holds the pages as they were.
// P3. While the word says that Crypto finished, the pages hold their new form.
// P4. The word is durably idle whenever `run` starts or returns. So Copy never overwrites a buffer that a replay
//     needs, and no replay can undo what is done to the pages next.
// P5. The buffer holds plaintext only between the start of an encryption and its Update.
// P6. A batch has at least one page, fits in the buffer, and is in ascending order with no page twice.
// P7. An operation runs only on a file that it suits. The word does not name the operation: a replay infers it from
//     one bit, the file's mode, and whether a key rotation is under way.
//
// `run` asserts P4, P6 and P7. The others follow from the order of its fences, which the crash explorer checks.
import { assertInvariant } from '../base/assert.js'
import { writeUint32 } from '../base/bytes.js'
import type { PhysicalPage } from '../base/numbers.js'
import type { EncryptedPages } from '../cipher/encrypted-pages.js'
import type { StripeLocks } from '../scm/bitmap.js'
import { COPY_FINISHED, CRYPTO_FINISHED, encodeProgress, LISTED, WORD_BYTES } from '../scm/progress-word.js'
import { Batch } from './batch.js'

/** What the protocol does to a batch. */
export interface Operation {
  /** Bit 2 of the progress word. */
  readonly encrypts: boolean
  /** What Update sets the pages' bits to; undefined leaves them. */
  readonly bit: boolean | undefined
  /** The buffer takes plaintext, so Update erases it. */
  readonly scrubs: boolean
  /** Whether the file's mode and state of rotation allow the operation (P7). */
  suits(pages: EncryptedPages): boolean
  /** Streams the new form of the lane's batch over the old. */
  crypto(lane: Lane): void
}

const ZEROS: Uint8Array = new Uint8Array(256 * 1024)

export class Lane {
  readonly index: number
  readonly pages: EncryptedPages
  /** Filled by the caller before `run`. */
  readonly batch: Batch
  private readonly locks: StripeLocks | undefined
  private readonly word: Uint8Array = new Uint8Array(WORD_BYTES)
  private readonly wordOffset: number
  private readonly pageList: Uint8Array
  private running: boolean = false

  /** `locks` is needed while threads share the file. */
  constructor(pages: EncryptedPages, index: number, locks?: StripeLocks) {
    this.locks = locks
    this.index = index
    this.pages = pages
    this.batch = new Batch(pages.layout)
    this.wordOffset = pages.layout.progressOffset(index)
    this.pageList = new Uint8Array(pages.layout.runPages * 4)
  }

  run(operation: Operation): void {
    const { batch, pages } = this
    const { device } = pages
    device.check()
    assertInvariant(!this.running, 'P4', device)
    assertInvariant(batch.count > 0 && batch.count <= pages.layout.runPages && batch.isAscending(), 'P6', device)
    assertInvariant(operation.suits(pages), 'P7', device)
    this.running = true
    try {
      this.copy(operation)
      device.fence()
      this.persistProgress(COPY_FINISHED)

      operation.crypto(this)
      device.fence()
      this.finish(operation)
    } catch (error) {
      // The buffer may now be the only whole copy of a page. Nothing more is written until a replay has used it.
      throw device.poison(error)
    }
    this.running = false
  }

  /** Takes up the word that is on the medium and the pages that it names, for a replay. */
  resume(batchPages: readonly PhysicalPage[]): void {
    this.pages.device.loadInto(this.wordOffset, this.word, 0, WORD_BYTES)
    this.batch.clear()
    for (const page of batchPages) this.batch.add(page)
  }

  /** Records that Crypto finished, and does the Update. */
  finish(operation: Operation): void {
    const { batch } = this
    const { bitmap, device, layout } = this.pages
    // Crypto can be repeated for as long as the buffer is intact, so the word need be durable only before a scrub.
    if (operation.scrubs) {
      this.persistProgress(COPY_FINISHED | CRYPTO_FINISHED)
      this.scrub(batch.count * layout.recordBytes)
    } else {
      this.storeProgress(COPY_FINISHED | CRYPTO_FINISHED)
    }
    if (operation.bit !== undefined) {
      for (let index = 0, run; index < batch.count; index += run) {
        run = batch.runAt(index)
        bitmap.assign(batch.pages[index], run, operation.bit, this.locks)
      }
      device.fence()
    }
    this.persistProgress(0)
  }

  private copy(operation: Operation): void {
    const { batch } = this
    const { device, layout } = this.pages
    const isOneRun = batch.runAt(0) === batch.count
    // The word needs no flush yet: the flush that records the end of Copy covers the same eight bytes.
    encodeProgress(this.word, operation.encrypts, isOneRun ? batch.pages[0] : LISTED, batch.count)
    this.storeProgress(0)
    if (!isOneRun) {
      for (let index = 0; index < batch.count; index++) writeUint32(this.pageList, index * 4, batch.pages[index])
      device.streamFrom(layout.pageListOffset(this.index), this.pageList, 0, batch.count * 4)
    }
    for (let index = 0, run; index < batch.count; index += run) {
      run = batch.runAt(index)
      if (index + run < batch.count) device.prefetch?.(layout.pageOffset(batch.pages[index + run]), layout.recordBytes)
      const records = device.view(layout.pageOffset(batch.pages[index]), run * layout.recordBytes)
      device.streamFrom(this.copyOffset(index), records, device.viewStart, run * layout.recordBytes)
    }
  }

  /** Where the buffer keeps the batch's page at `index`. */
  copyOffset(index: number): number {
    return this.pages.layout.bufferOffset(this.index) + index * this.pages.layout.recordBytes
  }

  /** Streams zeros over the start of the buffer, by default all of it. The caller fences. */
  scrub(length: number = this.pages.layout.runPages * this.pages.layout.recordBytes): void {
    for (let done = 0; done < length; done += ZEROS.length) {
      this.pages.device.streamFrom(this.copyOffset(0) + done, ZEROS, 0, Math.min(ZEROS.length, length - done))
    }
  }

  private storeProgress(progress: number): void {
    this.word[0] = (this.word[0] & ~(COPY_FINISHED | CRYPTO_FINISHED)) | progress
    this.pages.device.storeFrom(this.wordOffset, this.word, 0, WORD_BYTES)
  }

  persistProgress(progress: number): void {
    this.storeProgress(progress)
    this.pages.device.flush(this.wordOffset, WORD_BYTES)
    this.pages.device.fence()
  }
}
