import { PAGE_BYTES } from '../base/bytes.js'
import type { PhysicalPage } from '../base/numbers.js'
import type { Engine, Xts } from './engine.js'
import type { PageCipher } from './page-cipher.js'

const TWEAKS_PER_PAGE = PAGE_BYTES / 512

/** `aes-xts-plain64`, as dm-crypt does it. It hides data and detects nothing. */
export class XtsCipher implements PageCipher {
  private readonly xts: Xts
  private readonly sectorBytes: number
  private readonly firstTweak: number

  constructor(engine: Engine, key: Uint8Array, sectorBytes: number = PAGE_BYTES, firstTweak: number = 0) {
    this.xts = engine.xts(key)
    this.sectorBytes = sectorBytes
    this.firstTweak = firstTweak
  }

  encrypt(
    page: PhysicalPage,
    count: number,
    plain: Uint8Array,
    plainStart: number,
    records: Uint8Array,
    recordStart: number,
  ): void {
    const tweak = this.firstTweak + page * TWEAKS_PER_PAGE
    this.xts.encrypt(tweak, this.sectorBytes, count * PAGE_BYTES, plain, plainStart, records, recordStart)
  }

  decrypt(
    page: PhysicalPage,
    count: number,
    plain: Uint8Array,
    plainStart: number,
    records: Uint8Array,
    recordStart: number,
  ): number {
    const tweak = this.firstTweak + page * TWEAKS_PER_PAGE
    this.xts.decrypt(tweak, this.sectorBytes, count * PAGE_BYTES, records, recordStart, plain, plainStart)
    return count
  }

  destroy(): void {
    this.xts.destroy()
  }
}
