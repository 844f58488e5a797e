import assert from 'node:assert/strict'
import { describe, expect, test } from 'vitest'
import { explore } from '../../../src/crash/index.js'
import { filled, MODELS, muteProcessWarnings, observe, persistWord, words } from './support.js'

muteProcessWarnings()

const nothing = () => {}
const run = (options) => explore({ model: 'pmem', size: 1 << 20, workload: nothing, check: nothing, ...options })

function pages(medium, mark) {
  for (let page = 1; page <= 20; page++) {
    medium.stream(4096 * page, filled(4096, page))
    medium.fence()
    mark(`${page}`)
  }
}

describe('crash points', () => {
  test('one image is checked again for each list of marks, also after the last store', async () => {
    const seen = []
    const report = await run({
      async workload(medium, mark) {
        persistWord(medium, 0, 1n)
        await Promise.resolve()
        mark('a')
        mark('b')
      },
      check: async (medium, marks) => seen.push(`${medium.loadWord(0)}${marks.join('')}`),
    })
    expect(seen).toEqual(['0', '1', '1a', '1ab'])
    expect(report).toMatchObject({ states: 2, checks: 4, exhaustive: true, warnings: [] })
  })

  test('what setup wrote is durable and is not crashed', async () => {
    const setup = (medium) => (medium.resize(64), medium.storeWord(8, 5n))
    expect(await observe('pmem', nothing, words(8), { size: 0, setup })).toMatchObject({ ever: ['5'], states: 1 })
  })

  test('zeros written over data give the image that never had it, and a moved page gives another', async () => {
    const workload = (medium) =>
      [0, 4096, 64 * 4096].forEach((at) => [1n, 0n].forEach((v) => persistWord(medium, at, v)))
    expect((await run({ workload })).states).toBe(4)
  })

  test('what a check writes reaches no other image', async () => {
    const check = (medium) => {
      assert(medium.loadWord(8) === 0n)
      persistWord(medium, 8, 1n)
    }
    expect(await run({ workload: (medium) => medium.storeWord(0, 1n), check })).toMatchObject({ exhaustive: true })
  })

  test('the second check sees the earlier marks and then the new ones', async () => {
    const seen = new Set()
    await run({
      depth: 2,
      workload: (_, mark) => mark('first'),
      check(_, marks, mark) {
        seen.add(marks.join())
        mark('second')
      },
    })
    expect([...seen].sort()).toEqual(['', 'first', 'first,second', 'second'])
  })

  test('an image first met at the last level is still crashed when it turns up at the first', async () => {
    const seen = new Set()
    await run({
      depth: 2,
      kills: false,
      workload: (medium) => persistWord(medium, 0, 1n),
      check(medium) {
        seen.add(medium.loadWord(0))
        persistWord(medium, 0, medium.loadWord(0) + 1n)
      },
    })
    expect([...seen]).toEqual([0n, 1n, 2n])
  })

  test('a workload or setup that throws rejects', async () => {
    await expect(run({ workload: () => assert.fail('mine') })).rejects.toThrow('mine')
    await expect(run({ setup: () => assert.fail('mine') })).rejects.toThrow('mine')
  })
})

describe('sampling', () => {
  test.each(MODELS)('under %s it reaches none, all, and only and all but each store', async (model) => {
    const seen = new Set()
    const offsets = [1, 2, 3, 4, 5, 6].map((index) => index * 65536)
    const report = await run({
      model,
      workload(medium, mark) {
        for (const offset of offsets) medium.stream(offset, filled(16384, 1))
        mark('end')
      },
      check(medium, marks) {
        const state = (bytes) => (!bytes.includes(0) ? 1 : bytes.includes(1) ? '?' : 0)
        if (marks.length > 0) seen.add(offsets.map((offset) => state(medium.load(offset, 16384))).join(''))
      },
    })
    const singles = offsets.flatMap((one) => [1, 0].map((bit) => offsets.map((at) => bit ^ (at !== one)).join('')))
    expect([...seen]).toEqual(expect.arrayContaining(['000000', '111111', ...singles]))
    expect(report.exhaustive).toBe(false)
    expect(report.points).toEqual({ enumerated: 1, sampled: 7, skipped: 0 })
  })

  test.each([
    ['pmem', false, [8, 64]],
    ['disk', false, [512]],
    ['disk', true, [1]],
  ])('under %s with tearing %s it reaches only and all but one unit', async (model, tearing, units) => {
    const kept = new Set()
    const workload = (medium) => medium.stream(0, filled(8192, 1))
    const check = (medium) => kept.add(medium.load(0, 8192).reduce((sum, byte) => sum + byte))
    await run({ model, tearing, workload, check, maxImagesPerPoint: 300 })
    expect([...kept]).toEqual(expect.arrayContaining(units.flatMap((bytes) => [bytes, 8192 - bytes])))
  })

  test('a long store that changes few words is enumerated', async () => {
    const bytes = new Uint8Array(65536)
    bytes[0] = bytes[40000] = 1
    expect(await run({ workload: (medium) => medium.store(0, bytes) })).toMatchObject({ states: 4, exhaustive: true })
  })

  test('the seed decides the sample', async () => {
    const sampled = async (seed) => {
      const seen = []
      await run({ seed, workload: (m) => m.store(0, filled(256, 1)), check: (m) => seen.push(m.load(0, 256).join('')) })
      return seen
    }
    expect(await sampled(5)).toEqual(await sampled(5))
    expect(await sampled(5)).not.toEqual(await sampled(6))
  })
})

describe('bounds', () => {
  test.each([1, 2])('maxImages is kept, mostly used, and spread over the workload at depth %i', async (depth) => {
    const reached = new Set()
    const check = (medium, marks) => (reached.add(marks.length), medium.stream(0, filled(4096, 1)))
    const report = await run({ workload: pages, check, depth, maxImages: 400 })
    expect(report.checks).toBeLessThanOrEqual(400)
    expect(report.checks).toBeGreaterThan(280)
    expect(Math.max(...reached)).toBeGreaterThanOrEqual(18)
    expect(report.exhaustive).toBe(false)
  })

  test('maxImagesPerRecovery bounds the second level', async () => {
    const check = (medium) => medium.stream(0, filled(4096, 1))
    const { checks, exhaustive } = await run({ check, depth: 2, maxImagesPerRecovery: 5 })
    expect(checks).toBeGreaterThan(3)
    expect(checks).toBeLessThanOrEqual(1 + 5)
    expect(exhaustive).toBe(false)
  })

  test('a spent time budget is reported', async () => {
    const report = await run({ workload: pages, timeBudgetMs: 0 })
    expect(report).toMatchObject({ checks: 0, exhaustive: false, stoppedBy: 'timeBudgetMs' })
  })
})

test.each([
  [{ dept: 2 }, TypeError],
  [{ model: 'ssd' }, TypeError],
  [{ check: undefined }, TypeError],
  [{ tearing: true }, TypeError],
  [{ memo: {} }, TypeError],
  [{ faults: 'all' }, TypeError],
  [{ crashes: [{ pont: 1 }] }, TypeError],
  [{ workload: (_, mark) => mark(1) }, TypeError],
  [{ size: -1 }, RangeError],
  [{ depth: 0 }, RangeError],
  [{ maxImages: 0 }, RangeError],
  [{ timeBudgetMs: NaN }, RangeError],
  [{ crashes: [] }, RangeError],
  [{ crashes: [{}], depth: 2 }, RangeError],
])('%o is refused', (options, type) => expect(run(options)).rejects.toThrow(type))
