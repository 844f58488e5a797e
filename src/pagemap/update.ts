// Makes a new state from an old one. Only the nodes on the paths to what changed are written; the rest is shared.
import { isZero, PAGE_BYTES } from '../base/bytes.js'
import type { LogicalPage, MapId } from '../base/numbers.js'
import {
  DIRECTORIES,
  directoryIn,
  directoryOf,
  type Entry,
  ENTRY_BYTES,
  entryAt,
  FLAGS_AT,
  HEIGHT_AT,
  heightFor,
  MAPS_PER_DIRECTORY,
  SPANS,
  type State,
  withDirectory,
} from './entry.js'
import type { Reader } from './reader.js'
import type { Writer } from './writer.js'

/** Sets the lowest entry for a logical page, or in a directory for a map. The entry lies at `at` in `node`. */
type Fill = (index: number, node: Uint8Array, at: number) => void

/** What changes in one map. */
export interface MapChange {
  readonly map: MapId
  /** Takes the place of the map's top, before any page is changed. */
  readonly top?: Entry
  /** In ascending order. */
  readonly pages: ArrayLike<LogicalPage>
  readonly fill: Fill
}

/** At most how many nodes lie on the paths to the indexes, which ascend. */
function countNodes(top: Entry, indexes: ArrayLike<number>): number {
  if (indexes.length === 0) return 0
  let count = 0
  for (let height = Math.max(top[HEIGHT_AT], heightFor(indexes[indexes.length - 1])); height > 0; height--) {
    for (let at = 0, end = 0; at < indexes.length; at++) {
      if (indexes[at] < end) continue
      end = (Math.floor(indexes[at] / SPANS[height]) + 1) * SPANS[height]
      count++
    }
  }
  return count
}

export type NodeWriter = Pick<Writer, 'batch' | 'putNode'>

export class Updater {
  private readonly reader: Reader
  private readonly writer: NodeWriter
  /** Room for the map node that is being changed, at each height. */
  private readonly nodes: Uint8Array[] = []

  constructor(reader: Reader, writer: NodeWriter) {
    this.reader = reader
    this.writer = writer
  }

  /** The fills of the changes write `dataPages` pages, of which `dataMirrors` ask for a mirror. */
  apply(state: State, unordered: readonly MapChange[], dataPages: number, dataMirrors: number = 0): State {
    const changes = unordered.toSorted((a, b) => a.map - b.map)
    const tops = changes.map(({ map, top }) => top ?? this.reader.topOf(state, map))
    const mapsByDirectory = DIRECTORIES.map((directory) => {
      return changes.filter(({ map }) => directoryOf(map) === directory).map(({ map }) => map % MAPS_PER_DIRECTORY)
    })
    let nodes = 0
    for (const [position, { pages }] of changes.entries()) nodes += countNodes(tops[position], pages)
    for (const directory of DIRECTORIES) nodes += countNodes(directoryIn(state, directory), mapsByDirectory[directory])

    const write = (): State => {
      const newTops = changes.map(({ pages, fill }, index) => this.updateTree(tops[index], pages, fill))
      let done = 0
      const setTop: Fill = (_, node, at) => node.set(newTops[done++], at)
      return mapsByDirectory.reduce((next, indexes, directory) => {
        if (indexes.length === 0) return next
        return withDirectory(next, directory, this.updateTree(directoryIn(state, directory), indexes, setTop))
      }, state)
    }
    return this.writer.batch({ dataPages, dataMirrors, nodes }, write)
  }

  private updateTree(top: Entry, indexes: ArrayLike<number>, fill: Fill): Entry {
    if (indexes.length === 0) return top
    const updated = this.updateNode(top, indexes, 0, indexes.length, 0, fill)
    updated[FLAGS_AT] = top[FLAGS_AT]
    return updated
  }

  /** The entry covers the pages from `first` on, and `indexes[from..to]` lie under it. */
  private updateNode(
    entry: Entry,
    indexes: ArrayLike<number>,
    from: number,
    to: number,
    first: number,
    fill: Fill,
  ): Entry {
    const height = Math.max(entry[HEIGHT_AT], heightFor(indexes[to - 1] - first))
    const span = SPANS[height - 1]
    this.nodes[height] ??= new Uint8Array(PAGE_BYTES)
    const node = this.reader.expand(entry, height, this.nodes[height])
    for (let start = from, end; start < to; start = end) {
      const child = Math.floor((indexes[start] - first) / span)
      const at = child * ENTRY_BYTES
      for (end = start + 1; end < to && indexes[end] < first + (child + 1) * span;) end++
      if (height === 1) fill(indexes[start], node, at)
      else node.set(this.updateNode(entryAt(node, at), indexes, start, end, first + child * span, fill), at)
    }
    return isZero(node) ? new Uint8Array(ENTRY_BYTES) : this.writer.putNode(node, height)
  }
}

/** Keeps new map nodes in memory, for a handle that may not write. */
export function writerInMemory(reader: Reader): NodeWriter {
  return {
    batch: (_size, write) => write(),
    putNode: (node, height) => reader.keepNodeInMemory(node, height),
  }
}
