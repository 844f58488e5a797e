import { expect, test } from 'vitest'
import { needsValue } from '../../src/bench/options.js'
import { planJobs } from '../../src/bench/plan.js'
import { parseFlags, parseJobFile } from '../../src/bench/sections.js'
import { plan, task } from './support.js'

test('a global section holds for the jobs below it, and comments are skipped', () => {
  const text = '; top\n[global]\n size = ${S} # why\n\n[a]\nbs=8k;c\n[global]\nrw=write\n[b]\nruntime=2m\ntime_based'
  const [a, b] = planJobs(parseJobFile(text, { S: '1m' })).stages[0]
  expect(a.options).toMatchObject({ name: 'a', rw: 'read', blockBytes: 8192, sizeBytes: 2 ** 20, timeBased: false })
  expect(b.options).toMatchObject({ name: 'b', rw: 'write', blockBytes: 4096, runtimeMs: 120_000, timeBased: true })
})

test('each --name starts a job, and a switch leaves the next word alone', () => {
  const { sections, paths } = parseFlags('--size 1m --name=a --bs=1k --name b --thread x.fio'.split(' '), needsValue)
  expect(paths).toEqual(['x.fio'])
  expect(planJobs(sections).stages[0].map(({ options, blocks }) => [options.name, blocks])).toEqual([
    ['a', 1024],
    ['b', 256],
  ])
})

test.each([
  ['size=8kB', 8192],
  ['size=0x2000', 8192],
  ['size=1MiB', 1e6],
  ['size=1MiB kb_base=1000', 2 ** 20],
  ['kb_base=1000 size=8k', 8000],
])('%s is %d bytes, as in fio', (settings, bytes) => {
  expect(task(settings).options.sizeBytes).toBe(bytes)
})

test('each thread has its own size bytes, unless a filename is shared', () => {
  const layout = (text) => {
    const { regions, stages } = plan(text)
    return [regions.map(({ sizeBytes }) => sizeBytes), stages[0].map(({ startBytes }) => startBytes)]
  }
  expect(layout('[a] size=8k numjobs=2 [b] size=4k')).toEqual([[20480], [0, 8192, 16384]])
  expect(layout('[a] size=8k numjobs=2 filename=x')).toEqual([[8192], [0, 0]])
  expect(layout('[a] size=8k numjobs=2 filename=x offset=4k offset_increment=8k')).toEqual([[20480], [4096, 12288]])
  expect(layout('[a] size=8k [b] size=4k mode=in-place')).toEqual([
    [8192, 4096],
    [0, 0],
  ])
})

test('a stonewall starts a stage and a group, and new_group only a group', () => {
  const { stages } = plan('[global] size=4k [a] [b] new_group [c] stonewall numjobs=2 [d]')
  expect(stages.map((stage) => stage.map(({ options, group }) => options.name + group))).toEqual([
    ['a0', 'b1'],
    ['c2', 'c2', 'd2'],
  ])
})

test('seeds repeat between runs, and differ between threads and by randseed', () => {
  const seeds = (more) => plan(`[a] size=4k numjobs=2 ${more}`).stages[0].map(({ seed }) => seed)
  expect(seeds('')).toEqual(seeds(''))
  expect(new Set([...seeds(''), ...seeds('randseed=7')]).size).toBe(4)
})

test.each([
  ['size=1m', 1, 'before any section'],
  ['[a', 1, 'in brackets'],
  ['[a] size=1m rate=1m', 3, '"rate" is not a supported option'],
  ['[a] constructor=1', 2, '"constructor" is not a supported'],
  ['[global] ioengine=libaio [a] size=1m ioengine=psync', 2, 'ioengine cannot be "libaio"'],
  ['[a] iodepth=4', 2, 'raise numjobs'],
  ['[a] direct=1', 2, 'direct cannot be "1"'],
  ['[a] rw=trim', 2, 'rw cannot be "trim"'],
  ['[a] bs=4k,8k', 2, 'one whole size'],
  ['[a] size=1.5m', 2, 'one whole size'],
  ['[a] size', 2, 'size needs a value'],
  ['[a] size=${NONE}', 2, '"NONE" is not set'],
  ['[a] random_distribution=pareto:0.5', 2, 'zipf:THETA'],
  ['[a] verify=null', 2, 'verify cannot be "null"'],
  ['[a] filename=x:y', 2, 'one path'],
  ['[a] numjobs=32', 2, 'from 1 to 31'],
  ['[a]', 1, 'needs a size'],
  ['[a] size=1k', 1, 'less than its bs'],
  ['[a] size=2t', 1, 'past 1 TiB'],
  ['[a] size=1m time_based', 1, 'needs a runtime'],
  ['[a] size=1m bs=100 verify=md5', 1, 'multiples of 512'],
  ['[global] size=1m numjobs=16 [a] [b]', 5, 'more than 31 threads'],
  ['[global] size=1m filename=x [a] [b] mode=in-place', 5, 'the same mode'],
  ['[a] size=1m filename=x numjobs=2 rw=write verify=md5', 1, 'shares bytes with its other threads'],
  ['[global] size=1m filename=x [a] verify=md5 [b] rw=write', 6, 'shares bytes with job "a"'],
  ['[global] size=1m', undefined, 'There is no job'],
])('refuses %s', (text, line, message) => {
  expect(() => plan(text)).toThrow(expect.objectContaining({ line, message: expect.stringContaining(message) }))
})
