// Where a page's plaintext lives. This is all that differs between the two modes.
import { copyBytes, PAGE_BYTES, ZERO_PAGE } from '../base/bytes.js'
import type { Frame, PhysicalPage } from '../base/numbers.js'
import type { Batch } from '../recovery/batch.js'
import type { Lane, Operation } from '../recovery/lane.js'
import { DECRYPT, ENCRYPT, writeBack } from '../recovery/operations.js'
import type { PageTable } from './page-table.js'

/** The caller holds the lock of every page that it names. */
export interface Backing {
  /** Decrypts consecutive pages into the frames in `claimed`, and returns how many: at least one. */
  load(page: PhysicalPage, count: number, claimed: Int32Array): number
  /** The range starts at byte `within` of the page. It may go on into further pages for which `continues` is true. */
  read(page: PhysicalPage, frame: Frame, within: number, target: Uint8Array, start: number, length: number): void
  write(page: PhysicalPage, frame: Frame, within: number, source: Uint8Array, start: number, length: number): void
  /** Whether the plaintext of a page in `nextFrame` follows that of the page before it, in `frame`. */
  continues(frame: Frame, nextFrame: Frame): boolean
  /** Makes the dirty pages of the batch durable. */
  clean(batch: Batch): void
  /** Makes the dirty pages of the batch durable, and leaves none of its pages in plaintext on the medium. */
  evict(batch: Batch): void
  /** Erases the plaintext of a frame that is about to be freed. */
  wipe(frame: Frame): void
  /** Whether a claimed frame holds its page, after the thread that had it has died and its lane was replayed. */
  holdsPlaintext(page: PhysicalPage, frame: Frame): boolean
  /** The page's plaintext itself, where it can be addressed. */
  locate(page: PhysicalPage, frame: Frame): { bytes: Uint8Array; start: number } | undefined
}

/** Sealed and read-only regions: the plaintext is in the frames' memory, and never on the medium. */
export class VolatileBacking implements Backing {
  private readonly table: PageTable
  private readonly frames: Uint8Array
  private readonly lane: Lane
  private readonly writeBack: Operation = writeBack(() => this.encryptBatch())

  constructor(table: PageTable, lane: Lane) {
    this.table = table
    this.frames = table.frames
    this.lane = lane
  }

  load(page: PhysicalPage, count: number, claimed: Int32Array): number {
    let run = 1
    while (run < count && claimed[run] === claimed[0] + run) run++
    return this.lane.pages.read(page, run, this.frames, claimed[0] * PAGE_BYTES)
  }

  read(_page: PhysicalPage, frame: Frame, within: number, target: Uint8Array, start: number, length: number): void {
    copyBytes(this.frames, frame * PAGE_BYTES + within, target, start, length)
  }

  write(_page: PhysicalPage, frame: Frame, within: number, source: Uint8Array, start: number, length: number): void {
    copyBytes(source, start, this.frames, frame * PAGE_BYTES + within, length)
  }

  continues(frame: Frame, nextFrame: Frame): boolean {
    return nextFrame === frame + 1
  }

  clean({ pages, count }: Batch): void {
    const { batch } = this.lane
    const { dirty, frameOf } = this.table
    batch.clear()
    for (let index = 0; index < count; index++) if (dirty[frameOf[pages[index]] - 1] !== 0) batch.add(pages[index])
    if (batch.count === 0) return
    batch.sort()
    this.lane.run(this.writeBack)
  }

  private encryptBatch(): void {
    const { batch, pages } = this.lane
    const { frameOf } = this.table
    for (let index = 0, run; index < batch.count; index += run) {
      const page = batch.pages[index]
      for (run = 1; index + run < batch.count && batch.pages[index + run] === page + run; run++) {
        if (frameOf[page + run] !== frameOf[page] + run) break
      }
      pages.write(page, run, this.frames, (frameOf[page] - 1) * PAGE_BYTES)
    }
  }

  evict(batch: Batch): void {
    this.clean(batch)
  }

  wipe(frame: Frame): void {
    copyBytes(ZERO_PAGE, 0, this.frames, frame * PAGE_BYTES, PAGE_BYTES)
  }

  holdsPlaintext(page: PhysicalPage, frame: Frame): boolean {
    return this.table.frameOf[page] === frame + 1
  }

  locate(_page: PhysicalPage, frame: Frame): { bytes: Uint8Array; start: number } {
    return { bytes: this.frames, start: frame * PAGE_BYTES }
  }
}

/** Writable in-place regions: a page is decrypted where it lies, and its frame only counts it. */
export class InPlaceBacking implements Backing {
  private readonly lane: Lane
  private readonly dataOffset: number

  constructor(lane: Lane) {
    this.lane = lane
    this.dataOffset = lane.pages.layout.dataOffset
  }

  load(page: PhysicalPage, count: number): number {
    this.lane.batch.setRun(page, count)
    this.lane.run(DECRYPT)
    return count
  }

  read(page: PhysicalPage, _slot: number, within: number, target: Uint8Array, start: number, length: number): void {
    const { device } = this.lane.pages
    device.loadInto(this.dataOffset + page * PAGE_BYTES + within, target, start, length)
    device.check()
  }

  write(page: PhysicalPage, _slot: number, within: number, source: Uint8Array, start: number, length: number): void {
    // This is a store and not a stream. Another thread's `persist` can flush a store, but only we can fence our stream.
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

  evict({ pages, count }: Batch): void {
    const { batch } = this.lane
    batch.clear()
    for (let index = 0; index < count; index++) batch.add(pages[index])
    batch.sort()
    this.lane.run(ENCRYPT)
  }

  wipe(): void {}

  holdsPlaintext(page: PhysicalPage): boolean {
    return !this.lane.pages.bitmap.get(page)
  }

  locate(page: PhysicalPage): { bytes: Uint8Array; start: number } | undefined {
    const { device } = this.lane.pages
    if (!device.addressable) return undefined
    // The device never sees the caller's stores through the view, so this is its only chance to refuse them.
    device.check()
    const bytes = device.view(this.dataOffset + page * PAGE_BYTES, PAGE_BYTES)
    return { bytes, start: device.viewStart }
  }
}
