import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { mix } from '../measure.js'

/** Of a key and its value. */
export const ENTRY_BYTES = 116

/** The 16 bytes of key number `index`. They are distinct, and in no order. */
export function keyOf(index, key = Buffer.allocUnsafe(16)) {
  for (let at = 0, word = index + 1; at < 16; at += 4) key.writeInt32BE((word = mix(word + at)), at)
  return key
}

export const keysOf = (first, count) => Array.from({ length: count }, (_, index) => keyOf(first + index))

/** The numbers of some keys, sorted by the keys' first four bytes. */
export function inKeyOrder(first, count) {
  const key = Buffer.alloc(16)
  const packed = Float64Array.from(
    { length: count },
    (_, index) => keyOf(first + index, key).readUInt32BE() * 2 ** 21 + index,
  )
  return packed.sort().map((both) => first + (both % 2 ** 21))
}

/** YCSB's distribution: rank r has weight 1 / r^0.99. Returns a table of draws, so that none is made while timing. */
export function zipfDraws(keyCount, random, count = 1 << 20) {
  const sums = new Float64Array(keyCount)
  for (let rank = 0, sum = 0; rank < keyCount; rank++) sums[rank] = sum += (rank + 1) ** -0.99
  return Int32Array.from({ length: count }, () => {
    const target = random() * sums[keyCount - 1]
    let low = 0
    for (let high = keyCount - 1; low < high;) {
      const middle = (low + high) >> 1
      if (sums[middle] < target) low = middle + 1
      else high = middle
    }
    return low
  })
}

export function bytesIn(folder) {
  const files = readdirSync(folder, { recursive: true }).map((name) => statSync(join(folder, name)))
  return files.reduce((sum, stats) => sum + (stats.isFile() ? Math.min(stats.size, stats.blocks * 512) : 0), 0)
}

/** Resident memory that is the process's own: without the files that it maps. */
export function privateBytes() {
  return 1024 * Number(/RssAnon:\s+(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1])
}

/** Runs the steps that the parent asks for, one at a time. */
export function serve(steps) {
  process.on('message', async ({ step, args }) => process.send({ result: await steps[step](...args) }))
  process.send({})
}
