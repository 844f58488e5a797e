import type { MapId } from '../../base/numbers.js'
import type { Contents, Layer } from './contents.js'
import { compareKey, keyLengthOf, keyStart } from './operation.js'
import type { Place } from './sorted-index.js'
import { NONE, type WriteBuffer } from './write-buffer.js'

/** The keys from `lower` up to, and not including, `upper`. */
export interface Bounds {
  readonly lower: Uint8Array
  readonly upper: Uint8Array | undefined
}

export const ALL_KEYS: Bounds = { lower: new Uint8Array(0), upper: undefined }

/** Visits the operations of one layer within some bounds. Keys may be added to its buffer meanwhile. */
class LayerCursor {
  readonly buffer: WriteBuffer
  /** The offset of the clear that hides all below it, or `NONE`. */
  readonly clear: number
  /** The offset of the present operation, or `NONE` at the end. */
  at: number = NONE
  private readonly position: number
  private readonly reverse: boolean
  /** The bound at which it ends. For the end of the map that is the empty key of the next one. */
  private readonly stop: Uint8Array
  private readonly stopMap: MapId
  private place: Place = -1
  /** The size of the index when `place` was found. */
  private indexSize: number = 0

  constructor({ buffer, position }: Layer, map: MapId, { lower, upper }: Bounds, reverse: boolean) {
    this.buffer = buffer
    this.position = position
    this.reverse = reverse
    this.clear = buffer.findClear(map, position)
    const high = upper ?? ALL_KEYS.lower
    const highMap = upper === undefined ? map + 1 : map
    this.stop = reverse ? lower : high
    this.stopMap = reverse ? map : highMap
    const start = reverse ? high : lower
    const found = buffer.index.search(reverse ? highMap : map, start, 0, start.length)
    const place = found < 0 ? ~found : found
    this.settle(reverse ? buffer.index.lastBefore(place) : buffer.index.firstFrom(place))
  }

  advance(): void {
    const { buffer } = this
    this.settle(this.after(buffer.index.size === this.indexSize ? this.place : buffer.placeOf(this.at)))
  }

  private after(place: Place): Place {
    return this.reverse ? this.buffer.index.lastBefore(place) : this.buffer.index.firstFrom(place + 1)
  }

  /** Stops at the first key from `place` on that this layer decides. */
  private settle(place: Place): void {
    const { buffer, stop } = this
    const { index } = buffer
    for (; place >= 0; place = this.after(place)) {
      const isBelowStop = buffer.compareAt(place, this.stopMap, stop) < 0
      if (isBelowStop === this.reverse) break
      this.at = buffer.operationAt(place, this.position)
      this.place = place
      this.indexSize = index.size
      if (this.at > this.clear) return
      buffer.skipped++
    }
    this.at = NONE
  }
}

/** Visits, in the order of their keys, the puts and deletes of one map that no newer layer hides. */
export class OperationCursor {
  /** A layer has cleared the map, so its pages do not count. */
  readonly hidesPages: boolean = false
  /** The offset of the present operation in `bytes`, or `NONE` at the end. */
  at: number = NONE
  private readonly layers: LayerCursor[] = []
  private readonly direction: 1 | -1
  private current: LayerCursor | undefined

  constructor(contents: Contents, map: MapId, bounds: Bounds, reverse: boolean) {
    this.direction = reverse ? -1 : 1
    for (const layer of contents.layers) {
      if (layer.buffer.position === 0) continue
      const cursor = new LayerCursor(layer, map, bounds, reverse)
      if (cursor.at !== NONE) this.layers.push(cursor)
      this.hidesPages = cursor.clear !== NONE
      if (this.hidesPages) break
    }
    if (!this.hidesPages) contents.checkReadable(map)
    this.choose()
  }

  /** Take it anew after anything else has run. */
  get bytes(): Buffer {
    return (this.current as LayerCursor).buffer.bytes
  }

  advance(): void {
    this.current?.advance()
    this.choose()
  }

  /** Passes an operation, and notes that it was in the way. */
  skip(): void {
    if (this.current !== undefined) this.current.buffer.skipped++
    this.advance()
  }

  /** Takes the layer whose key comes first. Older layers that have the same key move on. */
  private choose(): void {
    const { layers } = this
    let first: LayerCursor | undefined
    for (let index = 0; index < layers.length; index++) {
      const layer = layers[index]
      if (layer.at === NONE) continue
      const { bytes } = layer.buffer
      const order =
        first === undefined
          ? this.direction
          : compareKey(first.buffer.bytes, first.at, bytes, keyStart(layer.at), keyLengthOf(bytes, layer.at))
      if (order === 0) layer.advance()
      else if (order * this.direction > 0) first = layer
    }
    this.current = first
    this.at = first === undefined ? NONE : first.at
  }
}
