import { describe, expect, test } from 'vitest'
import { simulate } from '../../src/crash/index.js'
import { openRegion } from '../../src/index.js'
import { runChild } from '../support/jobs.js'
import { checkModel } from '../support/model.js'
import { expectBytes, HAS_PMEM, marked, MODES, open, PAGE, temporaryPath } from '../support/region.js'

const FAST = HAS_PMEM ? 'pmem' : 'file'

describe.each(MODES)('a %s region acts as an array of bytes', (mode) => {
  const PLACES = [
    ['in memory', () => ':memory:', {}, 15],
    ['on a mapped file', () => temporaryPath(), {}, 2],
    ['on node:fs', () => temporaryPath(FAST), { engine: 'node' }, 6],
    ['on pmem', () => temporaryPath(FAST), { medium: FAST }, 10],
    ['on a simulated medium', () => simulate(), {}, 6],
  ]
  test.each(PLACES)('%s', async (name, newTarget, options, numRuns) => {
    expect(
      await checkModel(openRegion, newTarget, { mode, ...options }, { seed: name.length, numRuns }),
    ).toBeGreaterThan(0)
  })

  test('without the addon, where views are copies', async () => {
    const job = async ({ openRegion, support, KEY, mode }) => {
      const { checkModel } = await support('model')
      const played = await checkModel(openRegion, () => ':memory:', { mode }, { seed: 7, numRuns: 12 })
      return [played > 0, (await openRegion(':memory:', { key: KEY, size: 1 })).stats().engine]
    }
    expect(await runChild(job, { mode, withoutAddon: true })).toEqual([true, 'node'])
  })

  test('across the border between two groups of pages', async () => {
    const border = 32_768 * PAGE
    const start = border - 40 * PAGE
    const path = temporaryPath(FAST)
    const region = await open(path, { mode, medium: FAST, size: border - 5 })
    region.write(border - 10, marked(5))
    region.grow(border + 40 * PAGE)
    const model = Buffer.alloc(80 * PAGE)
    model.set(marked(5), 40 * PAGE - 10)
    for (const [before, after] of [
      [1, 1],
      [PAGE, PAGE],
      [3 * PAGE + 1, 1],
      [35 * PAGE, 35 * PAGE + 9],
    ]) {
      expectBytes(region.read(start, model.length), model)
      region.seal()
      region.write(border - before, marked(before + after, before))
      model.set(marked(before + after, before), 40 * PAGE - before)
      region.seal()
    }
    region.withPages(border - 2, 4, (views) => views.forEach((view) => view.fill(9)))
    model.fill(9, 40 * PAGE - 2, 40 * PAGE + 2)
    await region.close()
    expectBytes((await open(path, { readOnly: true })).read(start, model.length), model)
  })
})
