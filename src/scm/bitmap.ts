import { PAGE_BYTES } from '../base/bytes.js'
import type { PhysicalPage } from '../base/numbers.js'
import { GROUP_PAGES, type Layout } from './layout.js'
import type { Device } from './media/device.js'

/** Keeps other threads from changing the bits of one stripe. They need that, since neighbouring pages share a byte. */
export interface StripeLocks {
  lockStripe(stripe: number): void
  unlockStripe(stripe: number): void
}

/** A stripe is the pages whose bits share a cache line. */
const STRIPE_PAGES = 512

/** The page-state bitmap. A set bit means that the page is encrypted, under the current key. */
export class Bitmap {
  private readonly device: Device
  private readonly layout: Layout
  private readonly line: Uint8Array = new Uint8Array(STRIPE_PAGES / 8)

  constructor(device: Device, layout: Layout) {
    this.device = device
    this.layout = layout
  }

  get(page: PhysicalPage): boolean {
    this.device.loadInto(this.layout.bitmapOffset(page), this.line, 0, 1)
    return (this.line[0] & (1 << (page & 7))) !== 0
  }

  /**
   * Gives the bits a value and never toggles them, so a replay can repeat it. It stores and flushes; the caller fences.
   * `locks` is needed while threads share the file.
   */
  assign(firstPage: PhysicalPage, count: number, value: boolean, locks?: StripeLocks): void {
    const { device, line } = this
    for (let page = firstPage, end = firstPage + count; page < end;) {
      const stripe = Math.floor(page / STRIPE_PAGES)
      const stop = Math.min(end, (stripe + 1) * STRIPE_PAGES)
      const offset = this.layout.bitmapOffset(page)
      const firstByte = page >> 3
      const length = ((stop - 1) >> 3) - firstByte + 1
      locks?.lockStripe(stripe)
      try {
        device.loadInto(offset, line, 0, length)
        for (; page < stop; page++) {
          if (value) line[(page >> 3) - firstByte] |= 1 << (page & 7)
          else line[(page >> 3) - firstByte] &= ~(1 << (page & 7))
        }
        device.storeFrom(offset, line, 0, length)
      } finally {
        locks?.unlockStripe(stripe)
      }
      device.flush(offset, length)
    }
  }

  /** Sets every bit of each group that starts in `fromPage..toPage`. The caller fences. */
  initialize(fromPage: PhysicalPage, toPage: PhysicalPage): void {
    const ones = new Uint8Array(PAGE_BYTES).fill(0xff)
    for (let page = Math.ceil(fromPage / GROUP_PAGES) * GROUP_PAGES; page < toPage; page += GROUP_PAGES) {
      const length = Math.min(PAGE_BYTES, Math.ceil((this.layout.maxPages - page) / 8))
      this.device.streamFrom(this.layout.bitmapOffset(page), ones, 0, length)
    }
  }

  /** The first `limit` pages of `fromPage..toPage` whose bit is clear. */
  findClear(fromPage: PhysicalPage, toPage: PhysicalPage, limit: number): PhysicalPage[] {
    const pages: PhysicalPage[] = []
    for (let page = fromPage; page < toPage && pages.length < limit;) {
      const stop = page + this.layout.adjacent(page, toPage - page)
      const firstByte = page >> 3
      const bytes = this.device.load(this.layout.bitmapOffset(page), ((stop - 1) >> 3) - firstByte + 1)
      while (page < stop && pages.length < limit) {
        const byte = bytes[(page >> 3) - firstByte]
        if ((byte & (1 << (page & 7))) === 0) pages.push(page)
        page = byte === 0xff ? Math.min(stop, (page | 7) + 1) : page + 1
      }
    }
    return pages
  }
}
