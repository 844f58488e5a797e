// The order in which a job visits its blocks. No generator allocates, or keeps anything per block.
import type { JobOptions } from './options.js'
import type { Random } from './random.js'

export interface Offsets {
  /** The number of the next block. */
  next(reading: boolean): number
}

export function createOffsets(options: JobOptions, blocks: number, random: Random): Offsets {
  if (!options.rw.startsWith('rand')) return new Sequential(blocks)
  if (options.zipfTheta !== undefined) return new Zipf(blocks, options.zipfTheta, random)
  return options.randomMap ? new Shuffled(blocks, random) : { next: () => random.below(blocks) }
}

/** As in fio, the reads and the writes of a mixed job each have a position of their own. */
class Sequential implements Offsets {
  private readonly blocks: number
  private readonly positions: Int32Array = new Int32Array(2)

  constructor(blocks: number) {
    this.blocks = blocks
  }

  next(reading: boolean): number {
    const side = reading ? 0 : 1
    const block = this.positions[side]
    this.positions[side] = block + 1 === this.blocks ? 0 : block + 1
    return block
  }
}

/** A keyed one-to-one map of `0..count` onto itself. */
class Permutation {
  private readonly count: number
  private readonly mask: number
  private readonly shift: number
  private readonly keys: Int32Array = new Int32Array(4)

  constructor(count: number, random: Random) {
    const bits = Math.max(2, 32 - Math.clz32(count - 1))
    this.count = count
    this.mask = (2 ** bits - 1) | 0
    this.shift = bits >> 1
    this.rekey(random)
  }

  rekey(random: Random): void {
    for (let round = 0; round < this.keys.length; round++) this.keys[round] = random.word()
  }

  /** Each round permutes a power of two. Repeating them until the value is in range permutes the range. */
  at(index: number): number {
    const { keys, mask, shift } = this
    do {
      for (let round = 0; round < keys.length; round++) {
        index = (Math.imul(index, 0x2c1b3c6d) + keys[round]) & mask
        index ^= index >>> shift
      }
    } while (index >= this.count)
    return index
  }
}

/** Every block once, and then again in another order. */
class Shuffled implements Offsets {
  private readonly blocks: number
  private readonly random: Random
  private readonly order: Permutation
  private index: number = 0

  constructor(blocks: number, random: Random) {
    this.blocks = blocks
    this.random = random
    this.order = new Permutation(blocks, random)
  }

  next(): number {
    if (this.index === this.blocks) {
      this.index = 0
      this.order.rekey(this.random)
    }
    return this.order.at(this.index++)
  }
}

/**
 * The block of rank k comes up in proportion to k^-theta, and the ranks are scattered over the blocks. The method is
 * rejection-inversion: draw from the area under x^-theta, and keep a draw that falls in its rank's own share of it.
 */
class Zipf implements Offsets {
  private readonly blocks: number
  private readonly theta: number
  private readonly random: Random
  private readonly order: Permutation
  private readonly low: number
  private readonly high: number

  constructor(blocks: number, theta: number, random: Random) {
    this.blocks = blocks
    this.theta = theta
    this.random = random
    this.order = new Permutation(blocks, random)
    this.low = this.area(1.5) - 1
    this.high = this.area(blocks + 0.5)
  }

  next(): number {
    const power = 1 - this.theta
    for (;;) {
      const area = this.low + this.random.fraction() * (this.high - this.low)
      const x = Math.exp(power === 0 ? area : Math.log1p(area * power) / power)
      const rank = Math.min(Math.max(Math.round(x), 1), this.blocks)
      if (area >= this.area(rank + 0.5) - Math.exp(-this.theta * Math.log(rank))) return this.order.at((rank - 1) | 0)
    }
  }

  /** Under the curve, from 1 to `x`. */
  private area(x: number): number {
    const power = 1 - this.theta
    return power === 0 ? Math.log(x) : Math.expm1(power * Math.log(x)) / power
  }
}
