// LUKS's anti-forensic splitter: a key is spread over many stripes, so that erasing any one of them destroys it.
import { hash } from 'node:crypto'
import { secretBytes } from '../../base/bytes.js'
import type { Environment } from '../../scm/environment.js'
import { hashBytes } from '../hashes.js'

export interface Splitter {
  readonly stripes: number
  readonly hash: string
}

/** Fills the start of `target` with stripes: all random but the last, which makes them merge to `key`. */
export function splitKey(key: Uint8Array, splitter: Splitter, target: Uint8Array, environment: Environment): void {
  const last = (splitter.stripes - 1) * key.length
  environment.randomFill(target.subarray(0, last))
  const mask = fold(target, key.length, splitter)
  for (let index = 0; index < key.length; index++) target[last + index] = mask[index] ^ key[index]
  mask.fill(0)
}

export function mergeKey(material: Uint8Array, keyBytes: number, splitter: Splitter): Uint8Array {
  const last = (splitter.stripes - 1) * keyBytes
  const key = fold(material, keyBytes, splitter)
  for (let index = 0; index < keyBytes; index++) key[index] ^= material[last + index]
  return key
}

/** XORs all stripes but the last into a sum. After each, every block of the sum is hashed together with its number. */
function fold(material: Uint8Array, keyBytes: number, splitter: Splitter): Uint8Array {
  const blockBytes = hashBytes(splitter.hash)!
  const sum = secretBytes(keyBytes)
  // The blocks never mix, so each runs through all the stripes in one buffer of its own.
  for (let start = 0; start < keyBytes; start += blockBytes) {
    const length = Math.min(blockBytes, keyBytes - start)
    const input = Buffer.alloc(4 + length)
    input.writeUInt32BE(start / blockBytes)
    for (let stripe = 0; stripe < splitter.stripes - 1; stripe++) {
      const from = stripe * keyBytes + start
      for (let index = 0; index < length; index++) input[4 + index] ^= material[from + index]
      const output = hash(splitter.hash, input, 'buffer')
      for (let index = 0; index < length; index++) input[4 + index] = output[index]
      output.fill(0)
    }
    sum.set(input.subarray(4), start)
    input.fill(0)
  }
  return sum
}
