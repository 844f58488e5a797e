import { Bench } from 'tinybench'

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]

/** Calls `batch` for at least `timeMs`, and at least once. Returns operations a second over all of the calls. */
export async function rate(operationsPerBatch, batch, timeMs = 0) {
  const bench = new Bench({ time: timeMs, iterations: 1, warmup: false, throws: true })
  // Unless told, tinybench calls the function once more to learn whether it is async.
  bench.add('batch', batch, { async: true })
  const [{ result }] = await bench.run()
  return (operationsPerBatch * 1000) / result.latency.mean
}

/** Measures each side in turn, several times over, so that a noisy moment hits them all. Returns the medians. */
export async function sideBySide(sides, rounds, measure) {
  const samples = sides.map(() => [])
  for (let round = 0; round < rounds; round++) {
    for (const [index, side] of sides.entries()) samples[index].push(await measure(side))
  }
  return Object.fromEntries(sides.map(({ name }, index) => [name, median(samples[index])]))
}

/** A seeded source of numbers from 0 up to 1. */
export function seededRandom(seed) {
  return () => (mix((seed = (seed + 0x9e3779b9) | 0)) >>> 0) / 2 ** 32
}

/** Scrambles 32 bits, one to one. */
export function mix(value) {
  value = Math.imul(value ^ (value >>> 16), 0x21f0aaad)
  value = Math.imul(value ^ (value >>> 15), 0x735a2d97)
  return value ^ (value >>> 15)
}

export const progress = (text) => console.error(`[${Math.round(process.uptime())} s] ${text}`)
