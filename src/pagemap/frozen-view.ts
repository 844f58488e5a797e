import { PAGE_BYTES } from '../base/bytes.js'
import type { Frame, FrameOffset, LogicalPage, MapId } from '../base/numbers.js'
import type { Entry, State } from './entry.js'
import type { Reader } from './reader.js'
import type { BaseView, FrameMemory, Location, Version } from './view.js'

/** A state whose contents no longer change. Its pages are safe from reuse only while it is pinned. */
export class FrozenView implements BaseView, Version {
  readonly frames: FrameMemory
  readonly reader: Reader
  readonly base: BaseView | undefined
  private current: State
  // The last answer of `read`, since a cursor asks for the same page many times in a row.
  private lastMap: MapId = -1
  private lastPage: LogicalPage = -1
  private lastFrame: Frame = -1
  private lastTurnover: number = -1

  constructor(reader: Reader, state: State, base: BaseView | undefined) {
    this.reader = reader
    this.frames = reader.frames
    this.current = state
    this.base = base
  }

  get state(): State {
    return this.current
  }

  /** A view of another state of the same file. */
  at(state: State): FrozenView {
    return new FrozenView(this.reader, state, this.base)
  }

  /** Follows a compaction: `state` has the same contents in other physical pages. */
  moveTo(state: State): void {
    this.current = state
  }

  read(map: MapId, page: LogicalPage): FrameOffset {
    const { frames } = this.reader
    if (page !== this.lastPage || map !== this.lastMap || frames.turnover !== this.lastTurnover) {
      this.lastFrame = this.reader.frameOf(this, map, page)
      this.lastMap = map
      this.lastPage = page
      this.lastTurnover = frames.turnover
    }
    return this.lastFrame < 0 ? -1 : this.lastFrame * PAGE_BYTES
  }

  readInto(map: MapId, page: LogicalPage, target: Uint8Array, start: number): boolean {
    return this.reader.readInto(this, map, page, target, start)
  }

  pageLimit(map: MapId): LogicalPage {
    return this.reader.pageLimit(this, map)
  }

  locate(map: MapId, page: LogicalPage): Location | undefined {
    return this.reader.locationOf(this, map, page)
  }

  topOf(map: MapId): Entry {
    return this.reader.topOf(this.current, map)
  }
}
