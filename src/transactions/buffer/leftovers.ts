// A commit is acknowledged before its operations reach the pages, and by then a page may be damaged or the disk full.
// Operations that a merge cannot apply are *leftovers*. They are kept as they are, in a map of their directory, so that
// the log can be used again and snapshots include them. Reads see them as the lowest layer, and each merge tries them
// again.
import { hasCode, PagesealError } from '../../base/errors.js'
import type { MapId } from '../../base/numbers.js'
import { readWholeMap, writeWholeMap } from '../../pagemap/document.js'
import { directoryOf, leftoversMapOf, NO_ENTRY, UNVERSIONED, VERSIONED } from '../../pagemap/entry.js'
import type { FrozenView } from '../../pagemap/frozen-view.js'
import type { PageEditor, View } from '../../pagemap/view.js'
import { Contents, type Unreadable } from './contents.js'
import type { BufferKeeper } from './keeper.js'
import { areOperations, CLEAR, kindOf, mapOf, operationEnd } from './operation.js'
import { LATEST, WriteBuffer } from './write-buffer.js'

const DATA_DIRECTORIES: readonly number[] = [VERSIONED, UNVERSIONED]

/** Some operations of one buffer. */
export interface Selection {
  readonly buffer: WriteBuffer
  readonly offsets: ArrayLike<number> & Iterable<number>
}

/** The leftovers of one state. Its buffer must be released. */
export class Leftovers {
  readonly buffer: WriteBuffer
  readonly unreadable: Unreadable
  private readonly version: string

  constructor(view: FrozenView, keeper: BufferKeeper) {
    const unreadable: Error[] = []
    this.version = versionIn(view)
    this.buffer = new WriteBuffer(keeper)
    for (const directory of DATA_DIRECTORIES) {
      try {
        this.load(view, directory)
      } catch (error) {
        if (!hasCode(error, 'CORRUPT')) throw error
        unreadable[directory] = error as Error
      }
    }
    this.unreadable = unreadable
  }

  private load(view: View, directory: number): void {
    const bytes = readWholeMap(view, leftoversMapOf(directory))
    try {
      if (!areOperations(bytes, 0, bytes.length)) throw new PagesealError('CORRUPT', 'The leftovers are malformed')
      if (bytes.length > 0) this.buffer.addAll(bytes, 0, bytes.length)
    } finally {
      bytes.fill(0)
    }
  }

  areThoseOf(view: FrozenView): boolean {
    return versionIn(view) === this.version
  }

  /** The pages with these leftovers over them. */
  over<Pages extends View>(view: Pages): Contents<Pages> {
    return new Contents(
      view,
      this.buffer.position === 0 ? [] : [{ buffer: this.buffer, position: LATEST }],
      this.unreadable,
    )
  }
}

/** The tops of the maps of leftovers, as text. */
function versionIn(view: FrozenView): string {
  const topOf = (directory: number): string => {
    try {
      return view.topOf(leftoversMapOf(directory)).join()
    } catch (error) {
      if (!hasCode(error, 'CORRUPT')) throw error
      return 'damaged'
    }
  }
  return DATA_DIRECTORIES.map(topOf).join(';')
}

/** Makes these operations the leftovers of one directory, or those of them that belong to it. */
export function writeLeftovers(pages: PageEditor, directory: number, selections: readonly Selection[]): void {
  const operations = selections.flatMap(({ buffer: { bytes }, offsets }) =>
    [...offsets]
      .filter((at) => directoryOf(mapOf(bytes, at)) === directory)
      .map((at) => bytes.subarray(at, operationEnd(bytes, at))),
  )
  const map = leftoversMapOf(directory)
  if (operations.length === 0) return pages.setTops(() => [[map, NO_ENTRY]])
  const whole = Buffer.alloc(operations.reduce((sum, { length }) => sum + length, 0))
  operations.reduce((at, operation) => at + operation.copy(whole, at), 0)
  try {
    writeWholeMap(pages, map, whole)
  } finally {
    whole.fill(0)
  }
}

/** Replaces the leftovers by all operations of some contents. Their clears are applied at once. */
export function writeAsLeftovers(
  pages: PageEditor,
  contents: Contents,
  { mapsOf }: { mapsOf(map: MapId): MapId[] },
  keeper: BufferKeeper,
): void {
  const buffer = new WriteBuffer(keeper)
  try {
    for (const { bytes, at } of contents.operations()) buffer.addAll(bytes, at, operationEnd(bytes, at) - at)
    const isClear = (at: number): boolean => kindOf(buffer.bytes, at) === CLEAR
    const sorted = buffer.sorted(LATEST)
    const cleared = [...sorted.filter(isClear)].flatMap((at) => mapsOf(mapOf(buffer.bytes, at)))
    // In an overlay this also hides the base's leftovers, which may be gone by the next open.
    pages.setTops(() => [...cleared, ...DATA_DIRECTORIES.map(leftoversMapOf)].map((map) => [map, NO_ENTRY]))
    const offsets = sorted.filter((at) => !isClear(at))
    for (const directory of DATA_DIRECTORIES) writeLeftovers(pages, directory, [{ buffer, offsets }])
  } finally {
    buffer.release()
  }
}
