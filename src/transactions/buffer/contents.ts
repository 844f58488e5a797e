import type { MapId } from '../../base/numbers.js'
import { directoryOf } from '../../pagemap/entry.js'
import type { View } from '../../pagemap/view.js'
import { hashOf } from './key-filter.js'
import { isPut } from './operation.js'
import { type BufferMark, NONE, type WriteBuffer } from './write-buffer.js'

/** A write buffer as it was at one position. */
export interface Layer {
  readonly buffer: WriteBuffer
  readonly position: number
}

/** The operations of a layer from one offset on. */
export interface BufferPart extends Layer, BufferMark {
  readonly from: number
}

// What `find` gives in place of an operation's offset.
export const IN_PAGES = -1
export const ABSENT = -2

/** By directory: the error that every read of it must throw, because its leftovers are damaged. */
export type Unreadable = readonly (Error | undefined)[]

const NO_MEMORY = Buffer.alloc(0)

/**
 * All that a reader sees: pages, and over them layers of operations. An operation hides whatever lies below it for
 * its key, so it makes no difference whether the pages have it already.
 */
export class Contents<Pages extends View = View> {
  readonly view: Pages
  /** The newest first. */
  readonly layers: readonly Layer[]
  readonly unreadable: Unreadable
  /** The second result of `find`: the memory that its offset points into. */
  found: Buffer = NO_MEMORY

  constructor(view: Pages, layers: readonly Layer[], unreadable: Unreadable = []) {
    this.view = view
    this.layers = layers
    this.unreadable = unreadable
  }

  /** Whether the pages have everything. */
  get isMerged(): boolean {
    const { layers } = this
    if (this.unreadable.length > 0) return false
    for (let index = 0; index < layers.length; index++) {
      if (layers[index].position > 0 && layers[index].buffer.position > 0) return false
    }
    return true
  }

  checkReadable(map: MapId): void {
    const error = this.unreadable.length === 0 ? undefined : this.unreadable[directoryOf(map)]
    if (error !== undefined) throw error
  }

  /** Whether a layer has cleared the map. */
  hidesPagesOf(map: MapId): boolean {
    return this.layers.some(({ buffer, position }) => buffer.findClear(map, position) !== NONE)
  }

  /** The offset of the put that decides a key; or `ABSENT`, or `IN_PAGES` if no operation does. */
  find(map: MapId, key: Uint8Array, start: number, length: number): number {
    const { layers } = this
    let hash = 0
    for (let index = 0; index < layers.length; index++) {
      const { buffer, position } = layers[index]
      if (buffer.position === 0) continue
      hash ||= hashOf(map, key, start, length)
      const at = buffer.find(map, key, start, length, hash, position)
      const clear = buffer.findClear(map, position)
      if (at > clear) {
        this.found = buffer.bytes
        return isPut(this.found, at) ? at : ABSENT
      }
      if (clear !== NONE) return ABSENT
    }
    this.checkReadable(map)
    return IN_PAGES
  }

  /** The operations of all layers, in an order in which they give these contents. Each is good until the next. */
  *operations(): Generator<{ bytes: Buffer; at: number }> {
    for (const error of this.unreadable) if (error !== undefined) throw error
    for (const { buffer, position } of this.layers.toReversed()) {
      for (const at of buffer.sorted(position)) yield { bytes: buffer.bytes, at }
    }
  }

  /** The same contents with one more layer on top. */
  under(layer: Layer): Contents<Pages> {
    return new Contents(this.view, [layer, ...this.layers], this.unreadable)
  }
}
