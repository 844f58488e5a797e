import { describe, expect, test } from 'vitest'
import { createHistogram, merge, percentile, record, summarize } from '../../src/bench/histogram.js'
import { createVersions } from '../../src/bench/verifier.js'
import { Workload } from '../../src/bench/workload.js'
import { task } from './support.js'

/** Runs a job on plain memory, and notes its calls. */
function run(settings, write = (memory, offset, bytes) => memory.set(bytes, offset)) {
  const job = task(`bs=512 ${settings}`)
  const memory = new Uint8Array(job.region.sizeBytes)
  const blocks: number[] = []
  let calls = ''
  const note = (call, offset?) => {
    calls += call
    if (offset !== undefined) blocks.push(offset / 512)
  }
  const target = {
    readInto: (offset, bytes) => (note('r', offset), bytes.set(memory.subarray(offset, offset + bytes.length))),
    write: (offset, bytes) => (note('w', offset), write(memory, offset, bytes)),
    persist: () => note('P'),
    seal: () => note('S'),
  }
  const measurement = new Workload(job, target, new Int32Array(1), createVersions(memory.length)).run()
  return { ...measurement, blocks, calls }
}

const upTo = (count) => Array.from({ length: count }, (_, index) => index)

describe('offsets', () => {
  test.each([1, 2, 3, 64, 1000, 1025])('a random job visits each of %d blocks once in a pass', (count) => {
    const { blocks } = run(`rw=randrw size=${count * 512} io_size=${count * 1024}`)
    const passes = [blocks.slice(0, count), blocks.slice(count)]
    for (const pass of passes) expect(pass.toSorted((a, b) => a - b)).toEqual(upTo(count))
    if (count > 3) expect(new Set([...passes, upTo(count)].map(String)).size).toBe(3)
  })

  test('norandommap repeats some blocks and misses others', () => {
    expect(new Set(run('rw=randread size=1m norandommap').blocks).size / 2048).toBeCloseTo(1 - 1 / Math.E, 1)
  })

  test('the reads and the writes of rw each run in order, in the given mix', () => {
    const { blocks, calls, read, write } = run('rw=rw size=1m rwmixread=80')
    expect(blocks.filter((_, index) => calls[index] === 'r')).toEqual(upTo(read.operations))
    expect(blocks.filter((_, index) => calls[index] === 'w')).toEqual(upTo(write.operations))
    expect(read.operations / 2048).toBeCloseTo(0.8, 1)
  })

  test.each([0.5, 1, 1.2, 3])('zipf:%d follows its law', (theta) => {
    const { blocks } = run(`rw=randread size=${50 * 512} io_size=${40_000 * 512} random_distribution=zipf:${theta}`)
    const counts = upTo(50).map(() => 0)
    for (const block of blocks) counts[block]++
    const total = upTo(50).reduce((sum, rank) => sum + (rank + 1) ** -theta, 0)
    const errors = counts.sort((a, b) => b - a).map((count, rank) => count / 40_000 - (rank + 1) ** -theta / total)
    expect(Math.max(...errors.map(Math.abs))).toBeLessThan(0.006)
  })
})

test.each([
  ['rw=write size=3k fsync=2', 'wwPwwPww'],
  ['rw=write size=1k sync=1', 'wPwP'],
  ['rw=write size=1k loops=2 end_fsync end_seal', 'wwPwwPS'],
  ['rw=read size=1300 fsync=1 end_fsync', 'rr'],
  ['rw=write size=1k loops=2 verify=md5', 'wwrrwwrr'],
  ['rw=write size=1k verify=md5 do_verify=0', 'ww'],
])('%s makes the calls %s', (settings, calls) => {
  expect(run(settings).calls).toBe(calls)
})

test('runtime ends an endless job, and the ramp is not counted', () => {
  const { calls, read } = run('size=1k time_based runtime=5ms ramp_time=5ms')
  expect(read.operations).toBeGreaterThan(0)
  expect(read.operations).toBeLessThan(calls.length)
  expect(summarize(read.latencies).count).toBe(read.operations)
})

describe('verify', () => {
  const job = 'rw=write size=4k loops=2 verify=crc32c'
  let writes = 0
  test.each([
    ['a changed bit', (memory, offset, bytes) => (memory.set(bytes, offset), offset === 1024 && memory[1535]++), 1024],
    ['a misplaced block', (memory, offset, bytes) => memory.set(bytes, offset ^ 512), 0],
    ['a lost overwrite', (memory, offset, bytes) => ++writes !== 12 && memory.set(bytes, offset), 1536],
  ])('finds %s', (_, write, offset) => {
    expect(() => run(job, write)).toThrow(`verify failed: the 512 bytes at offset ${offset} `)
  })

  test('checks what a time_based job wrote', () => {
    const { verified, write } = run('rw=write size=4k verify=md5 time_based runtime=5ms')
    expect(verified).toBe(Math.min(8, write.operations))
  })
})

test('percentiles are within 1%, from nanoseconds to minutes', () => {
  const values = upTo(1000).map((index) => Math.round(1.026 ** index))
  const halves = [createHistogram(), createHistogram()]
  values.forEach((ns, index) => record(halves[index % 2], ns))
  const histogram = merge(halves[0], halves[1])
  for (let percent = 1; percent <= 100; percent++) {
    expect(Math.abs(percentile(histogram, percent) / values[percent * 10 - 1] - 1)).toBeLessThan(0.01)
  }
  const mean = values.reduce((a, b) => a + b) / 1000
  const stddev = Math.sqrt(values.reduce((sum, ns) => sum + (ns - mean) ** 2, 0) / 999)
  expect(summarize(histogram)).toEqual({
    min: 1,
    max: values[999],
    count: 1000,
    mean,
    stddev: expect.closeTo(stddev, 0),
  })
})
