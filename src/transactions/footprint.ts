import { FANOUT, SPANS } from '../pagemap/entry.js'

/** Counts the nodes of the page maps that lie above some logical pages, without reading any. */
export class Footprint {
  /** Up to the lowest node that covers both a page and page 0. A taller map has more above that. */
  nodes: number = 0
  /** By map: each node's place in its level, and its height. */
  private readonly seen: Map<number, Set<number>> = new Map()

  get maps(): number {
    return this.seen.size
  }

  add(map: number, page: number): void {
    let seen = this.seen.get(map)
    if (seen === undefined) this.seen.set(map, (seen = new Set()))
    for (let height = 1, place = page; height === 1 || place > 0; height++) {
      place = Math.floor(place / FANOUT)
      const node = place * SPANS.length + height
      if (seen.has(node)) return
      seen.add(node)
      this.nodes++
    }
  }

  clear(): void {
    if (this.nodes > 0) this.seen.clear()
    this.nodes = 0
  }
}
