import { expect, test } from 'vitest'
import { MODELS } from '../../../src/campaign/case.js'
import { selectCases } from '../../../src/campaign/cases.js'
import { runCampaign } from '../../../src/campaign/run.js'
import { STORE_CASES } from '../../../src/campaign/store/cases.js'
import { storeTrial } from '../../../src/campaign/store/trial.js'
import { explore } from '../../../src/crash/index.js'
import { put, script } from './scripts.js'

const models = Object.keys(MODELS)
const themes = [...new Set(STORE_CASES.map(({ name }) => name.replace(/\/[^/]*$/, '')))]

const shares = new Map()

/** Runs a theme once, for whichever test asks first, under one model of persistent memory and one of a disk. */
function shareOf(theme) {
  if (!shares.has(theme)) {
    const turn = themes.indexOf(theme) % 2
    const names = [models[turn], models[turn + 2], 'kills'].map((model) => `${theme}/${model}`)
    const cases = STORE_CASES.filter(({ name }) => names.includes(name))
    shares.set(theme, runCampaign(cases, { seed: 1, scale: 0.04 }))
  }
  return shares.get(theme)
}

test.each(themes)('a small share of %s', async (theme) => {
  const result = await shareOf(theme)
  if (result.shown.failure) throw new Error(result.shown.caseName, { cause: result.shown.failure })
  expect(result.trials).toBe(2 + selectCases(`${theme}/kills`).length)
  expect(result.distinctImages).toBeGreaterThan(5)
})

// When this test comes first it runs every theme itself, and so has a longer time limit.
test('the share reaches each kind of commit, each outcome of one, and the rarer situations', async () => {
  const reached = new Set()
  for (const theme of themes)
    for (const situation of Object.keys((await shareOf(theme)).reached)) reached.add(situation)
  const wanted = [
    ...['one sync', 'two syncs', 'more syncs', 'lazy, and must survive a kill'].map((kind) => `commit: ${kind}`),
    ...['oldest', 'middle', 'newest'].map((which) => `in doubt: ${which} state`),
    ...['creation: unfinished', 'group: one sync for all', 'file shrunk', 'rotation resumed'],
    ...['commits in the log', 'a clear in the log', 'several segments'].map((what) => `image: ${what}`),
    ...['went on after a fault', 'reopened after a fault'],
  ]
  expect(wanted.filter((situation) => !reached.has(situation))).toEqual([])
}, 600_000)

test('a small commit takes one sync, however many come', async () => {
  const kinds = new Set()
  const steps = Array.from({ length: 40 }, (_, key) => put(key % 3))
  const reach = (situation) => situation.startsWith('commit') && kinds.add(situation)
  const { failure } = await explore(storeTrial(script(steps), { model: 'disk', maxImages: 1 }, reach).options)
  expect([failure, [...kinds]]).toEqual([undefined, ['commit: one sync']])
})

test('a flush with nothing to sync does not count the last record as durable', async () => {
  const steps = [put(1), put(2), { kind: 'flush' }, { kind: 'flush' }, put(3, 1500)]
  const search = { model: 'pmem', maxImagesPerPoint: 8, warnings: false }
  const { failure } = await explore(storeTrial(script(steps, { lazy: true }), search).options)
  if (failure) throw failure
})

test('a trial has a report with its areas named', async () => {
  const { shown } = await runCampaign(selectCases('store/commits/disk'), { seed: 1, scale: 0.01 })
  expect(shown.html()).toContain('superblocks')
})
