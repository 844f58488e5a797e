// How the layers above see logical pages.
import type { FrameOffset, LogicalPage, MapId, PhysicalPage } from '../base/numbers.js'
import type { Entry, State } from './entry.js'

/** The memory that holds plaintext pages. Any read or edit may replace `bytes`, or give a frame to another page. */
export interface FrameMemory {
  readonly bytes: Buffer
  /** In frames. */
  readonly capacity: number
}

/** Logical pages as of one state. */
export interface View {
  readonly frames: FrameMemory
  /** Where the page is in `frames.bytes` until the next read or edit, or -1 if it was never written. */
  read(map: MapId, page: LogicalPage): FrameOffset
  /** Copies the whole page out without taking a frame for it. False if it was never written. */
  readInto(map: MapId, page: LogicalPage, target: Uint8Array, start: number): boolean
}

/** The live pages, which can be changed. */
export interface PageEditor extends View {
  /**
   * The first of `count` logical pages that the map does not use, which the caller must edit before it asks again. It
   * tries `preferred` first. Page 0 is never given out.
   */
  allocate(map: MapId, count: number, preferred?: LogicalPage): LogicalPage
  /** Makes `allocate` search the map from its start, and go on until it finds unused pages. */
  allocateFromStart(map: MapId): void
  /**
   * Where in `frames.bytes` the caller may change the page. With `blank` it is not read first, and the caller fills
   * all of it. If this throws, nothing has changed.
   */
  edit(map: MapId, page: LogicalPage, blank?: boolean): FrameOffset
  /** Makes a page unwritten again. */
  discard(map: MapId, page: LogicalPage): void
  /** Gives maps other tops; an empty entry empties a map. `topOf` gives the top that a map has now. */
  setTops(choose: (topOf: (map: MapId) => Entry) => [map: MapId, top: Entry][]): void
  /** Writes out every changed page, and goes on from the state that `derive` makes of the result. */
  replaceState(derive: (state: State) => State): void
}

/** Where a logical page lies. */
export interface Location {
  /** With `inBase`, a page of an overlay's base. */
  readonly page: PhysicalPage
  readonly inBase: boolean
}

/** What shows through the holes of an overlay. */
export interface BaseView extends View {
  /** One more than the map's highest page. */
  pageLimit(map: MapId): LogicalPage
  /** Undefined if the page was never written. */
  locate(map: MapId, page: LogicalPage): Location | undefined
}

/** All that it takes to find a logical page. */
export interface Version {
  readonly state: State
  /** Only an overlay has one. */
  readonly base: BaseView | undefined
}
