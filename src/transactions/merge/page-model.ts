import type { MapId } from '../../base/numbers.js'
import type { MirrorRule } from '../../pagemap/mirrors.js'
import type { PageEditor } from '../../pagemap/view.js'
import type { Clock } from '../clock.js'

/** Puts and deletes for one map, in the order of their keys: those from `offsets[from]` up to `offsets[to]`. */
export interface Operations {
  readonly map: MapId
  readonly bytes: Buffer
  readonly offsets: Int32Array
  readonly from: number
  readonly to: number
  /** A put that has expired by it counts as a delete. */
  readonly clock: Clock
}

/** How a store or a volume lays its keys out in logical pages. */
export interface PageModel {
  readonly mirrorRule: MirrorRule | undefined
  /** Whether the same contents always lie in the same logical pages. */
  readonly hasFixedLayout: boolean
  /** Applies at least one operation, and stops after about `maxPages`. Returns the index of the first that is left. */
  apply(pages: PageEditor, operations: Operations, maxPages: number): number
  /** The maps that a clear of `map` empties. */
  mapsOf(map: MapId): MapId[]
}
