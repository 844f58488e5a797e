// Latencies in nanoseconds. Each doubling has 64 buckets, so a percentile is within 1% of a measured value.

const SUB_BITS = 6
const SUB_BUCKETS = 1 << SUB_BITS
const VALUE_BITS = 48
const MAX_NS = 2 ** VALUE_BITS - 1

const [COUNT, SUM, SQUARES, MIN, MAX, BUCKETS] = [0, 1, 2, 3, 4, 5]
const LENGTH = BUCKETS + (VALUE_BITS - SUB_BITS + 1) * SUB_BUCKETS

/** One flat array, so that recording allocates nothing and a worker can post it. */
export type Histogram = Float64Array

export interface Summary {
  readonly min: number
  readonly max: number
  readonly mean: number
  readonly stddev: number
  readonly count: number
}

export function createHistogram(): Histogram {
  const histogram = new Float64Array(LENGTH)
  histogram[MIN] = Infinity
  return histogram
}

export function record(histogram: Histogram, latencyNs: number): void {
  const ns = Math.min(Math.round(latencyNs), MAX_NS)
  const bits = ns < 2 ** 32 ? 32 - Math.clz32(ns) : 64 - Math.clz32(ns / 2 ** 32)
  const shift = Math.max(0, bits - SUB_BITS - 1)
  histogram[BUCKETS + shift * SUB_BUCKETS + (bits <= 32 ? ns >>> shift : (ns / 2 ** shift) | 0)]++
  histogram[COUNT]++
  histogram[SUM] += ns
  histogram[SQUARES] += ns * ns
  if (ns < histogram[MIN]) histogram[MIN] = ns
  if (ns > histogram[MAX]) histogram[MAX] = ns
}

export function merge(a: Histogram, b: Histogram): Histogram {
  const both = a.map((value, index) => value + b[index])
  both[MIN] = Math.min(a[MIN], b[MIN])
  both[MAX] = Math.max(a[MAX], b[MAX])
  return both
}

export function summarize(histogram: Histogram): Summary {
  const count = histogram[COUNT]
  if (count === 0) return { min: 0, max: 0, mean: 0, stddev: 0, count }
  const mean = histogram[SUM] / count
  const variance = Math.max(0, histogram[SQUARES] - count * mean * mean) / Math.max(1, count - 1)
  return { min: histogram[MIN], max: histogram[MAX], mean, stddev: Math.sqrt(variance), count }
}

/** The latency that `percent` of the operations do not exceed. The histogram must hold at least one. */
export function percentile(histogram: Histogram, percent: number): number {
  const wanted = (histogram[COUNT] * percent) / 100
  let bucket = 0
  for (let seen = histogram[BUCKETS]; seen < wanted; seen += histogram[BUCKETS + bucket]) bucket++
  const shift = Math.max(0, (bucket >> SUB_BITS) - 1)
  const middle = Math.floor((bucket - shift * SUB_BUCKETS + 0.5) * 2 ** shift)
  return Math.min(Math.max(middle, histogram[MIN]), histogram[MAX])
}
