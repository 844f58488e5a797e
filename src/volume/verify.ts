import { PAGE_BYTES } from '../scm/bytes.js'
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
} from './entry.js'
import { PageSet } from './page-set.js'
import type { Reader } from './reader.js'

/** Logical pages that cannot be read: a stretch of one map, or all of a stretch of maps. */
export interface Loss {
  readonly firstMap: number
  readonly endMap: number
  readonly firstPage: number
  readonly endPage: number
}

export interface DamagedPage {
  readonly page: number
  /** Undefined when a second copy of the page is whole. */
  readonly loss: Loss | undefined
}

/** Decrypts pages from the medium, never from the frames. A page that several states share is checked once. */
export class Verifier {
  private readonly reader: Reader
  private readonly seen: PageSet
  private readonly plain: Uint8Array = new Uint8Array(PAGE_BYTES)

  constructor(reader: Reader) {
    this.reader = reader
    this.seen = new PageSet(reader.vault.pageCount)
  }

  /** Yields after each page. */
  *check(state: State, found: DamagedPage[]): Generator<void> {
    try {
      for (const directory of DIRECTORIES) {
        yield* this.walk(directoryIn(state, directory), undefined, mapId(directory, 0), found)
      }
    } finally {
      this.plain.fill(0)
    }
  }

  /** `map` is undefined in a directory, where `first` is a map. */
  private *walk(entry: Entry, map: number | undefined, first: number, found: DamagedPage[]): Generator<void> {
    const { reader, plain } = this
    const page = pageAt(entry, 0)
    if (page === 0 || this.seen.has(page)) return
    this.seen.add(page)
    const height = entry[HEIGHT_AT]
    const bytes = height === 0 ? plain : new Uint8Array(PAGE_BYTES)
    const whole = reader.decrypt(entry, 0, bytes, 0)
    const mirror = reader.mirrorOf(entry, 0)
    const mirrorWhole = mirror !== undefined && reader.decrypt(mirror, 0, whole ? plain : bytes, 0)
    if (mirror !== undefined && !mirrorWhole)
      found.push({ page: pageAt(mirror, 0), loss: whole ? undefined : lossOf(map, first, height) })
    if (!whole) found.push({ page, loss: mirrorWhole ? undefined : lossOf(map, first, height) })
    yield
    for (let child = 0; height > 0 && (whole || mirrorWhole) && child < FANOUT; child++) {
      if (pageAt(bytes, child * ENTRY_BYTES) === 0) continue
      const index = first + child * SPANS[height - 1]
      const entersMap = map === undefined && height === 1
      yield* this.walk(entryAt(bytes, child * ENTRY_BYTES), entersMap ? index : map, entersMap ? 0 : index, found)
    }
  }
}

function lossOf(map: number | undefined, first: number, height: number): Loss {
  if (map !== undefined) return { firstMap: map, endMap: map + 1, firstPage: first, endPage: first + SPANS[height] }
  return {
    firstMap: first,
    endMap: first + Math.min(SPANS[height], MAPS_PER_DIRECTORY),
    firstPage: 0,
    endPage: Infinity,
  }
}

export function hits(loss: Loss, map: number, firstPage: number = 0, endPage: number = Infinity): boolean {
  return map >= loss.firstMap && map < loss.endMap && firstPage < loss.endPage && endPage > loss.firstPage
}
