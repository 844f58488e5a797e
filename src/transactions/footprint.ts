import type { LogicalPage, MapId } from '../base/numbers.js'
import { FANOUT, SPANS } from '../pagemap/entry.js'

/** Counts the map nodes that lie above some logical pages, without reading any. */
export class Footprint {
  /** From each page up to the lowest node that also covers page 0. A taller map has more above that. */
  private nodes: number = 0
  /** By map: the nodes that were counted, each as one number made of its position and its height. */
  private readonly seen: Map<MapId, Set<number>> = new Map()

  add(map: MapId, page: LogicalPage): void {
    if (!this.seen.has(map)) this.seen.set(map, new Set())
    const seen = this.seen.get(map) as Set<number>
    for (let height = 1, position: number = page; height === 1 || position > 0; height++) {
      position = Math.floor(position / FANOUT)
      const node = position * SPANS.length + height
      if (seen.has(node)) return
      seen.add(node)
      this.nodes++
    }
  }

  /** Adds a node for each map that may be taller, which a small file has few of, and some for the directories. */
  estimateNodes(pageCount: number): number {
    const maps = this.seen.size
    return this.nodes + Math.min(maps, pageCount >> 6) + (maps >> 5)
  }

  clear(): void {
    if (this.nodes > 0) this.seen.clear()
    this.nodes = 0
  }
}
