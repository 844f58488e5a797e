import { hash } from 'node:crypto'

/** A bijection of 32-bit integers in which every input bit reaches every output bit. */
export function scramble(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b)
  value = Math.imul(value ^ (value >>> 13), 0xc2b2ae35)
  return value ^ (value >>> 16)
}

export function digestWord(digest: string, index: number): number {
  const at = index * 4
  const low = digest.charCodeAt(at) | (digest.charCodeAt(at + 1) << 8)
  return low | (digest.charCodeAt(at + 2) << 16) | (digest.charCodeAt(at + 3) << 24)
}

/** The sfc32 generator, with 128 bits of state drawn from a name. Repeatable, and so never fit for a real secret. */
export class Random {
  private readonly state: Int32Array = new Int32Array(4)

  constructor(name: string) {
    const digest = hash('sha256', name, 'binary')
    for (let index = 0; index < 4; index++) this.state[index] = digestWord(digest, index)
  }

  next(): number {
    const state = this.state
    const result = (state[0] + state[1] + state[3]++) | 0
    state[0] = state[1] ^ (state[1] >>> 9)
    state[1] = state[2] + (state[2] << 3)
    state[2] = ((state[2] << 21) | (state[2] >>> 11)) + result
    return result >>> 0
  }

  below(bound: number): number {
    return Math.floor((this.next() / 2 ** 32) * bound)
  }

  chance(probability: number): boolean {
    return this.next() / 2 ** 32 < probability
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)]
  }

  /** Up to `count` of the items, in random order. */
  some<T>(items: readonly T[], count: number): T[] {
    const pool = [...items]
    const taken = Math.min(count, pool.length)
    for (let index = 0; index < taken; index++) {
      const other = index + this.below(pool.length - index)
      ;[pool[index], pool[other]] = [pool[other], pool[index]]
    }
    return pool.slice(0, taken)
  }

  fill(target: Uint8Array): void {
    for (let index = 0, bits = 0; index < target.length; index++, bits >>>= 8) {
      if ((index & 3) === 0) bits = this.next()
      target[index] = bits
    }
  }
}
