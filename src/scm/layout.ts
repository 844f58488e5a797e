// Where everything lies after the LUKS2 header. Each offset derives from the one before; docs/format.md draws it.
import { PAGE_BYTES, roundUp } from '../base/bytes.js'
import type { PhysicalPage } from '../base/numbers.js'

export type Mode = 'sealed' | 'in-place'

/** A record is a page as the medium holds it. A sealed one has a cache line of stamp, tag and salt, then ciphertext. */
export const SEALED_RECORD_BYTES = 64 + PAGE_BYTES

export const MAX_LANES = 32
export const MAX_RUN_PAGES = 512
/** 1 TiB. */
export const MAX_PAGES = 2 ** 28
export const MAX_BYTES = MAX_PAGES * PAGE_BYTES

/** A group is the pages that one page of bitmap covers. In a sealed file that page lies right before its group. */
export const GROUP_PAGES = PAGE_BYTES * 8

const CACHE_LINE_BYTES = 64
const PAGE_LIST_ENTRY_BYTES = 4

export interface Geometry {
  readonly mode: Mode
  readonly lanes: number
  /** The pages that a lane's rollback buffer holds. */
  readonly runPages: number
  /** The pages that the file can grow to. */
  readonly maxPages: number
}

export function superblockOffset(metadataEndBytes: number, copy: number): number {
  return metadataEndBytes + copy * PAGE_BYTES
}

export class Layout implements Geometry {
  readonly mode: Mode
  readonly lanes: number
  readonly runPages: number
  readonly maxPages: number
  /** The bytes that a page takes on the medium. */
  readonly recordBytes: number
  /** Where the LUKS2 data segment starts. */
  readonly dataOffset: number
  private readonly progressStart: number
  private readonly lanesStart: number
  private readonly laneBytes: number
  private readonly bitmapStart: number
  /** The bitmap page at the head of each group. An in-place file has none: its data is one LUKS2 segment. */
  private readonly groupHeadBytes: number
  private readonly groupBytes: number

  /** `dataOffset` is given for an image that cryptsetup made, which has nothing but data. */
  constructor(geometry: Geometry, metadataEndBytes: number, dataOffset?: number) {
    const sealed = geometry.mode === 'sealed'
    this.mode = geometry.mode
    this.lanes = geometry.lanes
    this.runPages = geometry.runPages
    this.maxPages = geometry.maxPages
    this.recordBytes = sealed ? SEALED_RECORD_BYTES : PAGE_BYTES
    this.progressStart = superblockOffset(metadataEndBytes, 2)
    this.lanesStart = this.progressStart + roundUp(MAX_LANES * CACHE_LINE_BYTES, PAGE_BYTES)
    const pageListBytes = roundUp(this.runPages * PAGE_LIST_ENTRY_BYTES, CACHE_LINE_BYTES)
    this.laneBytes = roundUp(this.runPages * this.recordBytes + pageListBytes, PAGE_BYTES)
    this.bitmapStart = this.lanesStart + this.lanes * this.laneBytes
    this.dataOffset = dataOffset ?? this.bitmapStart + (sealed ? 0 : roundUp(this.maxPages / 8, PAGE_BYTES))
    this.groupHeadBytes = sealed ? PAGE_BYTES : 0
    this.groupBytes = this.groupHeadBytes + GROUP_PAGES * this.recordBytes
  }

  progressOffset(lane: number): number {
    return this.progressStart + lane * CACHE_LINE_BYTES
  }

  bufferOffset(lane: number): number {
    return this.lanesStart + lane * this.laneBytes
  }

  /** Where a lane lists the pages of a batch that are not consecutive. */
  pageListOffset(lane: number): number {
    return this.bufferOffset(lane) + this.runPages * this.recordBytes
  }

  /** The byte that holds the page's bit. */
  bitmapOffset(page: PhysicalPage): number {
    const groupStride = this.mode === 'sealed' ? this.groupBytes : PAGE_BYTES
    return this.bitmapStart + Math.floor(page / GROUP_PAGES) * groupStride + ((page % GROUP_PAGES) >> 3)
  }

  pageOffset(page: PhysicalPage): number {
    return this.dataOffset + (Math.floor(page / GROUP_PAGES) + 1) * this.groupHeadBytes + page * this.recordBytes
  }

  /** How many of `count` pages from `page` on lie in one group, and so side by side. */
  adjacent(page: PhysicalPage, count: number): number {
    return Math.min(count, GROUP_PAGES - (page % GROUP_PAGES))
  }

  fileBytes(pageCount: number): number {
    return pageCount === 0 ? this.dataOffset : roundUp(this.pageOffset(pageCount - 1) + this.recordBytes, PAGE_BYTES)
  }
}
