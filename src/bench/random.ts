import { scramble } from '../crash/simulation/random.js'

/** 2^32 divided by the golden ratio: an odd step that visits every 32-bit value. */
export const GOLDEN: number = 0x9e3779b9 | 0

/** A repeatable sequence for choosing offsets. It has no part in any secret. */
export class Random {
  // A typed array holds all 32 bits unboxed on every build of V8.
  private readonly state: Int32Array

  constructor(seed: number) {
    this.state = Int32Array.of(seed)
  }

  /** Any 32-bit integer. */
  word(): number {
    const next = this.state[0] + GOLDEN
    this.state[0] = next
    return scramble(next)
  }

  /** From 0 up to, but not including, 1. */
  fraction(): number {
    return ((this.word() >>> 5) * 2 ** 26 + (this.word() >>> 6)) / 2 ** 53
  }

  below(bound: number): number {
    return (this.fraction() * bound) | 0
  }
}
