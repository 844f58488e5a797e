import type { MapId } from '../../base/numbers.js'

/** FNV-1a, and a last step that spreads it over all bits. */
export function hashOf(map: MapId, key: Uint8Array, start: number, length: number): number {
  let hash = 0x811c9dc5 ^ map
  for (let at = start, end = start + length; at < end; at++) hash = Math.imul(hash ^ key[at], 0x01000193)
  hash = Math.imul(hash ^ (hash >>> 15), 0x2c1b3c6d)
  return hash ^ (hash >>> 13)
}

const bitsOf = (hash: number): number => (1 << hash) | (1 << (hash >> 5))

/**
 * A Bloom filter. It spares most reads of other keys the search of a write buffer, for one miss of the processor's
 * cache.
 */
export class KeyFilter {
  private readonly words: Int32Array

  /** It has 8 to 16 bits for each of `keyCount` keys. */
  constructor(keyCount: number) {
    this.words = new Int32Array(2 ** Math.ceil(Math.log2(1 + keyCount / 4)))
  }

  /** It could confirm a guess at a key. */
  get plaintext(): Uint8Array {
    return new Uint8Array(this.words.buffer)
  }

  add(hash: number): void {
    this.words[(hash >>> 10) & (this.words.length - 1)] |= bitsOf(hash)
  }

  mayHave(hash: number): boolean {
    return (this.words[(hash >>> 10) & (this.words.length - 1)] & bitsOf(hash)) === bitsOf(hash)
  }
}
