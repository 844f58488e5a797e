// Where a page's plaintext lives. This is all that differs between the two modes.
import { copyBytes, PAGE_BYTES, ZERO_PAGE } from '../base/bytes.js'
import type { Batch } from '../recovery/batch.js'
import type { Lane, Operation } from '../recovery/lane.js'
import { DECRYPT, ENCRYPT, writeBack } from '../recovery/operations.js'
import type { PageTable } from './page-table.js'

/** The caller holds the lock of every page that it names. */
export interface Backing {
  /** Decrypts consecutive pages for the slots in `slots`, and returns how many: at least one. */
  load(page: number, count: number, slots: Int32Array): number
  /** The range starts `within` the page, and goes on only through pages that `continues` joins. */
  read(page: number, slot: number, within: number, target: Uint8Array, start: number, length: number): void
  write(page: number, slot: number, within: number, source: Uint8Array, start: number, length: number): void
  /** Whether the plaintext of a page in `nextSlot` follows that of the page before it, in `slot`. */
  continues(slot: number, nextSlot: number): boolean
  /** Makes the dirty pages of the batch durable. */
  clean(batch: Batch): void
  /** The same, and takes the plaintext of all of them off the medium. */
  retire(batch: Batch): void
  /** Erases the plaintext of a slot that is about to be freed. */
  wipe(slot: number): void
  /** Whether a claimed slot holds its page, after the thread that had it has died and its lane was replayed. */
  holdsPlaintext(page: number, slot: number): boolean
  /** The page's plaintext itself, where it can be addressed. */
  locate(page: number, slot: number): { bytes: Uint8Array; start: number } | undefined
}

/** Sealed and read-only regions: plaintext lives in volatile frames, one for each slot. */
export class FrameBacking implements Backing {
  private readonly table: PageTable
  private readonly frames: Uint8Array
  private readonly lane: Lane
  private readonly writeBack: Operation = writeBack(() => this.encryptBatch())

  constructor(table: PageTable, lane: Lane) {
    this.table = table
    this.frames = table.frames
    this.lane = lane
  }

  load(page: number, count: number, slots: Int32Array): number {
    let run = 1
    while (run < count && slots[run] === slots[0] + run) run++
    return this.lane.pages.read(page, run, this.frames, slots[0] * PAGE_BYTES)
  }

  read(_page: number, slot: number, within: number, target: Uint8Array, start: number, length: number): void {
    copyBytes(this.frames, slot * PAGE_BYTES + within, target, start, length)
  }

  write(_page: number, slot: number, within: number, source: Uint8Array, start: number, length: number): void {
    copyBytes(source, start, this.frames, slot * PAGE_BYTES + within, length)
  }

  continues(slot: number, nextSlot: number): boolean {
    return nextSlot === slot + 1
  }

  clean({ pages, count }: Batch): void {
    const { batch } = this.lane
    const { dirty, slotOf } = this.table
    batch.count = 0
    for (let index = 0; index < count; index++) if (dirty[slotOf[pages[index]] - 1] !== 0) batch.add(pages[index])
    if (batch.count === 0) return
    batch.sort()
    this.lane.run(this.writeBack)
  }

  private encryptBatch(): void {
    const { batch, pages } = this.lane
    const { slotOf } = this.table
    for (let index = 0, run; index < batch.count; index += run) {
      const page = batch.pages[index]
      for (run = 1; index + run < batch.count && batch.pages[index + run] === page + run; run++) {
        if (slotOf[page + run] !== slotOf[page] + run) break
      }
      pages.write(page, run, this.frames, (slotOf[page] - 1) * PAGE_BYTES)
    }
  }

  retire(batch: Batch): void {
    this.clean(batch)
  }

  wipe(slot: number): void {
    copyBytes(ZERO_PAGE, 0, this.frames, slot * PAGE_BYTES, PAGE_BYTES)
  }

  holdsPlaintext(page: number, slot: number): boolean {
    return this.table.slotOf[page] === slot + 1
  }

  locate(_page: number, slot: number): { bytes: Uint8Array; start: number } {
    return { bytes: this.frames, start: slot * PAGE_BYTES }
  }
}

/** Writable in-place regions: a page is decrypted where it lies, and a slot only counts it. */
export class InPlaceBacking implements Backing {
  private readonly lane: Lane
  private readonly dataOffset: number

  constructor(lane: Lane) {
    this.lane = lane
    this.dataOffset = lane.pages.layout.dataOffset
  }

  load(page: number, count: number): number {
    this.lane.batch.setRun(page, count)
    this.lane.run(DECRYPT)
    return count
  }

  read(page: number, _slot: number, within: number, target: Uint8Array, start: number, length: number): void {
    const { device } = this.lane.pages
    device.loadInto(this.dataOffset + page * PAGE_BYTES + within, target, start, length)
    device.check()
  }

  write(page: number, _slot: number, within: number, source: Uint8Array, start: number, length: number): void {
    // A cached store, since another thread's `persist` can flush it, but could not fence a stream of ours.
    this.lane.pages.device.storeFrom(this.dataOffset + page * PAGE_BYTES + within, source, start, length)
  }

  continues(): boolean {
    return true
  }

  clean({ pages, count }: Batch): void {
    const { device } = this.lane.pages
    for (let index = 0; index < count; index++) device.flush(this.dataOffset + pages[index] * PAGE_BYTES, PAGE_BYTES)
    device.fence()
  }

  retire({ pages, count }: Batch): void {
    const { batch } = this.lane
    batch.count = 0
    for (let index = 0; index < count; index++) batch.add(pages[index])
    batch.sort()
    this.lane.run(ENCRYPT)
  }

  wipe(): void {}

  holdsPlaintext(page: number): boolean {
    return !this.lane.pages.bitmap.get(page)
  }

  locate(page: number): { bytes: Uint8Array; start: number } | undefined {
    const { device } = this.lane.pages
    if (!device.addressable) return undefined
    // The caller's stores through a view pass no other check.
    device.check()
    const bytes = device.view(this.dataOffset + page * PAGE_BYTES, PAGE_BYTES)
    return { bytes, start: device.viewStart }
  }
}
