// Checks the page maps, and authenticates every page under them. Pages come from the medium, never from the frames.
import { asBuffer, equalBytes, PAGE_BYTES } from '../base/bytes.js'
import type { LogicalPage, MapId, PhysicalPage } from '../base/numbers.js'
import { STAMP_BYTES } from '../cipher/page-cipher.js'
import {
  DIRECTORIES,
  directoryIn,
  type Entry,
  ENTRY_BYTES,
  entryAt,
  FANOUT,
  HEIGHT_AT,
  mapId,
  MAPS_PER_DIRECTORY,
  pageAt,
  SPANS,
  type State,
} from '../pagemap/entry.js'
import { PageSet } from '../pagemap/page-set.js'
import type { Reader } from '../pagemap/reader.js'
import type { TransactionManager } from '../transactions/manager.js'

/** Logical pages that cannot be read: a stretch of one map, or all of a stretch of maps. */
export interface Loss {
  readonly firstMap: MapId
  readonly endMap: MapId
  readonly firstPage: LogicalPage
  readonly endPage: LogicalPage
}

export interface DamagedPage {
  readonly page: PhysicalPage
  /** Undefined when a second copy of the page is whole. */
  readonly loss: Loss | undefined
  /** The page has two owners, is in use and free, or has an impossible height. */
  readonly misplaced?: true
}

/** Where an entry stands in its state. */
interface Place {
  /** Undefined in a directory, where `first` is a map. */
  readonly map: MapId | undefined
  /** The first logical page that the entry covers. */
  readonly first: number
  /** The height of the node that holds it. The top of a directory or a map counts as under the tallest. */
  readonly parentHeight: number
}

/** Checks the states of one file. What a state shares with an earlier one is not read or reported again. */
export class Verifier {
  private readonly reader: Reader
  private readonly file: TransactionManager
  private readonly wholePages: PageSet
  /** The entries that were reported, as text. */
  private readonly reported: Set<string> = new Set()
  private readonly plain: Uint8Array = new Uint8Array(PAGE_BYTES)
  /** The pages that the state being checked has named so far. */
  private owned: PageSet = new PageSet(0)

  constructor(reader: Reader, file: TransactionManager) {
    this.reader = reader
    this.file = file
    this.wholePages = new PageSet(reader.vault.pageCount)
  }

  /** Yields after each page. */
  *check(state: State, found: DamagedPage[]): Generator<void> {
    this.owned = new PageSet(this.reader.vault.pageCount)
    try {
      for (const directory of DIRECTORIES) {
        const place = { map: undefined, first: mapId(directory, 0), parentHeight: SPANS.length }
        if (pageAt(directoryIn(state, directory), 0) !== 0)
          yield* this.walk(directoryIn(state, directory), place, found)
      }
    } finally {
      this.plain.fill(0)
    }
  }

  private *walk(entry: Entry, place: Place, found: DamagedPage[]): Generator<void> {
    const height = entry[HEIGHT_AT]
    if (this.reported.size > 0 && this.reported.has(textOf(entry))) return
    if (!this.claim(entry, place)) {
      this.reported.add(textOf(entry))
      found.push({
        page: pageAt(entry, 0),
        loss: lossOf(place, Math.min(height, place.parentHeight - 1)),
        misplaced: true,
      })
      return
    }
    if (this.wasFoundWhole(entry)) return
    const node = height === 0 ? this.plain : new Uint8Array(PAGE_BYTES)
    const readable = this.readCopies(entry, node, place, found)
    yield
    for (let child = 0; readable && height > 0 && child < FANOUT; child++) {
      if (pageAt(node, child * ENTRY_BYTES) === 0) continue
      const index = place.first + child * SPANS[height - 1]
      const entersMap = place.map === undefined && height === 1
      const below = entersMap
        ? { map: index, first: 0, parentHeight: SPANS.length }
        : { map: place.map, first: index, parentHeight: height }
      yield* this.walk(entryAt(node, child * ENTRY_BYTES), below, found)
    }
  }

  /** Claims the entry's page for the state. False if the entry cannot be right, whatever the page holds. */
  private claim(entry: Entry, { parentHeight }: Place): boolean {
    const height = entry[HEIGHT_AT]
    const page = pageAt(entry, 0)
    // Only the lowest nodes hold data.
    if (height >= parentHeight || (height === 0 && parentHeight !== 1)) return false
    return page >= this.reader.vault.pageCount || (!this.file.pages.space.isFree(page) && this.owned.add(page))
  }

  /**
   * The stamp matters: a page that was reused under a snapshot is whole, but is not the one that the snapshot names.
   */
  private wasFoundWhole(entry: Entry): boolean {
    const { device, layout } = this.reader.vault
    const page = pageAt(entry, 0)
    if (!this.wholePages.has(page) || page >= this.reader.vault.pageCount) return false
    return equalBytes(device.load(layout.pageOffset(page), STAMP_BYTES), 0, entry, 0, STAMP_BYTES)
  }

  /** Reports each copy that is damaged. Returns whether `target` now holds the page. */
  private readCopies(entry: Entry, target: Uint8Array, place: Place, found: DamagedPage[]): boolean {
    const { reader } = this
    const whole = reader.decrypt(entry, 0, target, 0)
    const mirror = reader.mirrorOf(entry, 0)
    const mirrorWhole = mirror !== undefined && reader.decrypt(mirror, 0, whole ? this.plain : target, 0)
    const loss = whole || mirrorWhole ? undefined : lossOf(place, entry[HEIGHT_AT])
    if (mirror !== undefined && !mirrorWhole) found.push({ page: pageAt(mirror, 0), loss })
    if (whole) {
      this.wholePages.add(pageAt(entry, 0))
    } else {
      found.push({ page: pageAt(entry, 0), loss })
      this.reported.add(textOf(entry))
    }
    return loss === undefined
  }
}

function textOf(entry: Entry): string {
  return asBuffer(entry).toString('latin1')
}

function lossOf({ map, first }: Place, height: number): Loss {
  if (map !== undefined) return { firstMap: map, endMap: map + 1, firstPage: first, endPage: first + SPANS[height] }
  return {
    firstMap: first,
    endMap: first + Math.min(SPANS[height], MAPS_PER_DIRECTORY),
    firstPage: 0,
    endPage: Infinity,
  }
}

/** Whether a loss covers any of these logical pages. */
export function hits(loss: Loss, map: MapId, firstPage: LogicalPage = 0, endPage: LogicalPage = Infinity): boolean {
  return map >= loss.firstMap && map < loss.endMap && firstPage < loss.endPage && endPage > loss.firstPage
}
