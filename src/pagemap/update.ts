// Makes a new state from an old one. Only the nodes on the paths to what changed are written; the rest is shared.
import { isZero, PAGE_BYTES, writeUint32 } from '../base/bytes.js'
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
  PAGE_AT,
  SPANS,
  type State,
  withDirectory,
} from './entry.js'
import type { Reader } from './reader.js'
import type { Writer } from './writer.js'

/** Sets the lowest entry for one of the keys. */
type Fill = (key: number, node: Uint8Array, at: number) => void

/** What changes in one map. */
export interface MapChange {
  readonly map: number
  /** Takes the place of the map's top, before any page is changed. */
  readonly top?: Entry
  /** In ascending order. */
  readonly pages: ArrayLike<number>
  readonly fill: Fill
}

/** At most how many nodes lie on the paths to the keys. */
function countNodes(top: Entry, keys: ArrayLike<number>): number {
  if (keys.length === 0) return 0
  let count = 0
  for (let height = Math.max(top[HEIGHT_AT], heightFor(keys[keys.length - 1])); height > 0; height--) {
    for (let index = 0, end = 0; index < keys.length; index++) {
      if (keys[index] < end) continue
      end = (Math.floor(keys[index] / SPANS[height]) + 1) * SPANS[height]
      count++
    }
  }
  return count
}

export type NodeWriter = Pick<Writer, 'batch' | 'putNode'>

export class Updater {
  private readonly reader: Reader
  private readonly writer: NodeWriter
  /** One for each height. */
  private readonly nodes: Uint8Array[] = []

  constructor(reader: Reader, writer: NodeWriter) {
    this.reader = reader
    this.writer = writer
  }

  /** The fills of the changes write `dataPages` pages, of which `dataMirrors` ask for a mirror. */
  apply(state: State, unordered: readonly MapChange[], dataPages: number, dataMirrors: number = 0): State {
    const changes = unordered.toSorted((a, b) => a.map - b.map)
    const tops = changes.map(({ map, top }) => top ?? this.reader.topOf(state, map))
    const indexes = DIRECTORIES.map((directory) => {
      return changes.filter(({ map }) => directoryOf(map) === directory).map(({ map }) => map % MAPS_PER_DIRECTORY)
    })
    let nodes = 0
    changes.forEach(({ pages }, index) => (nodes += countNodes(tops[index], pages)))
    indexes.forEach((keys, directory) => (nodes += countNodes(directoryIn(state, directory), keys)))

    const write = (): State => {
      const newTops = changes.map(({ pages, fill }, index) => this.updateTree(tops[index], pages, fill))
      let done = 0
      const setTop: Fill = (_, node, at) => node.set(newTops[done++], at)
      return indexes.reduce((next, keys, directory) => {
        if (keys.length === 0) return next
        return withDirectory(next, directory, this.updateTree(directoryIn(state, directory), keys, setTop))
      }, state)
    }
    return this.writer.batch(dataPages, nodes, write, dataMirrors)
  }

  private updateTree(top: Entry, keys: ArrayLike<number>, fill: Fill): Entry {
    if (keys.length === 0) return top
    const updated = this.updateNode(top, keys, 0, keys.length, 0, fill)
    updated[FLAGS_AT] = top[FLAGS_AT]
    return updated
  }

  /** The entry covers the pages from `first` on, and `keys[from..to]` lie under it. */
  private updateNode(
    entry: Entry,
    keys: ArrayLike<number>,
    from: number,
    to: number,
    first: number,
    fill: Fill,
  ): Entry {
    const height = Math.max(entry[HEIGHT_AT], heightFor(keys[to - 1] - first))
    const span = SPANS[height - 1]
    const node = this.reader.expand(entry, height, (this.nodes[height] ??= new Uint8Array(PAGE_BYTES)))
    for (let index = from, end; index < to; index = end) {
      const child = Math.floor((keys[index] - first) / span)
      const at = child * ENTRY_BYTES
      for (end = index + 1; end < to && keys[end] < first + (child + 1) * span;) end++
      if (height === 1) fill(keys[index], node, at)
      else node.set(this.updateNode(entryAt(node, at), keys, index, end, first + child * span, fill), at)
    }
    return isZero(node) ? new Uint8Array(ENTRY_BYTES) : this.writer.putNode(node, height)
  }
}

/** Keeps new nodes in memory, for a handle that may not write. */
export function writerInMemory(reader: Reader): NodeWriter {
  return {
    batch: (_dataPages, _nodes, write) => write(),
    putNode(node, height) {
      const entry = new Uint8Array(ENTRY_BYTES)
      const nodes = (reader.unwrittenNodes ??= new Map())
      const page = reader.vault.pageCount + nodes.size
      nodes.set(page, node.slice())
      writeUint32(entry, PAGE_AT, page)
      entry[HEIGHT_AT] = height
      return entry
    },
  }
}
