// Finds the pages that one more damaged block would take, although they should have a second copy: the mirror is
// missing, lies beside the page, or one of the two is damaged already. Compaction writes them again.
import { PAGE_BYTES } from '../base/bytes.js'
import type { MapId } from '../base/numbers.js'
import {
  DIRECTORIES,
  directoryIn,
  type Entry,
  ENTRY_BYTES,
  entryAt,
  FANOUT,
  HEIGHT_AT,
  mapId,
  mirrorAt,
  pageAt,
  SPANS,
} from '../pagemap/entry.js'
import type { FrozenView } from '../pagemap/frozen-view.js'
import { mayNeedMirror, type MirrorRule, needsMirror, shareBlock } from '../pagemap/mirrors.js'
import { PageSet } from '../pagemap/page-set.js'
import type { Reader } from '../pagemap/reader.js'

export class FragilePages {
  readonly pages: PageSet = new PageSet(0)
  private nodeCount: number = 0
  private readonly reader: Reader
  private readonly rule: MirrorRule | undefined
  private readonly seen: PageSet = new PageSet(0)
  private readonly plain: Uint8Array = new Uint8Array(PAGE_BYTES)

  constructor(reader: Reader, rule: MirrorRule | undefined) {
    this.reader = reader
    this.rule = rule
  }

  /** At most how many pages it takes to write the fragile ones again, and the map nodes above them. */
  get pagesToMend(): number {
    return 2 * (this.pages.size + this.nodeCount)
  }

  /** Searches pinned states, and yields after each page that it reads. */
  *search(views: readonly FrozenView[]): Generator<void> {
    try {
      for (const { state } of views) {
        for (const directory of DIRECTORIES) yield* this.walk(directoryIn(state, directory), mapId(directory, 0), true)
      }
    } finally {
      this.plain.fill(0)
    }
  }

  /** In a directory, `map` is the first one that the entry covers. */
  private *walk(entry: Entry, map: MapId, inDirectory: boolean): Generator<void> {
    const page = pageAt(entry, 0)
    const height = entry[HEIGHT_AT]
    if (page === 0 || this.seen.has(page) || (height === 0 && !mayNeedMirror(this.rule, map))) return
    this.seen.add(page)
    const bytes = height === 0 ? this.plain : new Uint8Array(PAGE_BYTES)
    const copies = this.countCopies(entry, bytes)
    const wantsMirror = height > 0 || needsMirror(this.rule, map, bytes, 0)
    const isSafe = copies === 2 && !shareBlock(page, mirrorAt(entry, 0))
    if (copies > 0 && wantsMirror && !isSafe) this.pages.add(page)
    yield
    if (height === 0 || copies === 0) return
    this.nodeCount++
    for (let child = 0; child < FANOUT; child++) {
      const childMap = inDirectory ? map + child * SPANS[height - 1] : map
      yield* this.walk(entryAt(bytes, child * ENTRY_BYTES), childMap, inDirectory && height > 1)
    }
  }

  /** How many copies are whole. If any is, `target` holds the page. */
  private countCopies(entry: Entry, target: Uint8Array): number {
    const { reader } = this
    const whole = reader.decrypt(entry, 0, target, 0)
    const mirror = reader.mirrorOf(entry, 0)
    if (mirror === undefined) return Number(whole)
    const spare = new Uint8Array(PAGE_BYTES)
    const mirrorWhole = reader.decrypt(mirror, 0, whole ? spare : target, 0)
    spare.fill(0)
    return Number(whole) + Number(mirrorWhole)
  }
}
