/** Counts the changes to one map. */
export interface ChangeCounter {
  readonly changes: number
}

/** A value that is worked out from the pages of some maps, and again whenever one of those has changed. */
export class Derived<T> {
  private readonly counters: readonly ChangeCounter[]
  private readonly compute: () => T
  private cached: T | undefined
  private cachedAt: number = -1

  constructor(counters: readonly ChangeCounter[], compute: () => T) {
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
