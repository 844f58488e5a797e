import type { MapId } from '../base/numbers.js'

interface Counter {
  changes: number
}

/** Counts the changes to those maps that something is derived from. */
export class ChangeCounts {
  private readonly counters: Map<MapId, Counter> = new Map()

  count(map: MapId): void {
    const counter = this.counters.get(map)
    if (counter !== undefined) counter.changes++
  }

  /** For a change that may have touched any map. */
  countAll(): void {
    for (const counter of this.counters.values()) counter.changes++
  }

  derive<T>(maps: readonly MapId[], compute: () => T): Derived<T> {
    for (const map of maps) if (!this.counters.has(map)) this.counters.set(map, { changes: 0 })
    return new Derived(
      maps.map((map) => this.counters.get(map) as Counter),
      compute,
    )
  }
}

/** A value that is worked out from some maps, and again whenever one of those has changed. */
export class Derived<T> {
  private readonly counters: readonly Counter[]
  private readonly compute: () => T
  private cached: T | undefined
  private cachedAt: number = -1

  constructor(counters: readonly Counter[], compute: () => T) {
    this.counters = counters
    this.compute = compute
  }

  get value(): T {
    let changes = 0
    for (let index = 0; index < this.counters.length; index++) changes += this.counters[index].changes
    if (changes !== this.cachedAt) {
      this.cached = this.compute()
      this.cachedAt = changes
    }
    return this.cached as T
  }
}
