import { expect, test } from 'vitest'
import { MODELS } from '../../../src/campaign/case.js'
import { selectCases } from '../../../src/campaign/cases.js'
import { runCampaign } from '../../../src/campaign/run.js'

const at = (...places) => places.map((place) => `killed at: ${place}`)
const during = (...activities) => activities.map((activity) => `killed in: ${activity}`)
const WENT_ON = 'went on beside a writer that was killed'

/** What each theme is for. */
const SITUATIONS = {
  appends: [
    ...at('append', 'sync after append'),
    ...['unfinished commit: made', 'unfinished commit: not made', 'overtaken between a turn and its sync'],
    ...['reader: saw a commit before it returned', 'went on beside a writer that failed', WENT_ON],
  ],
  merges: [...at('pages'), 'reader: iterator outlived commits', 'image: several segments', WENT_ON],
  roots: [...at('root', 'sync after root', 'second root'), 'recovered beside a reader', WENT_ON],
  growth: [...at('sync after growth', 'second growth'), WENT_ON],
  compaction: [...at('sync after shrink', 'second shrink'), ...during('compact'), WENT_ON],
  keys: [...during('a change of keyslots'), WENT_ON],
  opens: during('the first open', 'the last close'),
  ranges: ['range clear: through the log', 'range clear: through the pages', 'image: long keys in the pages', WENT_ON],
  expiry: ['expiring put: through the pages', 'purged by the timer', ...during('a timer'), WENT_ON],
  'sole-writer': [...during('commit'), 'reader: saw a commit before it returned'],
}
const models = Object.keys(MODELS)
const MAX_SEEDS = 40

test('each theme is listed', () => {
  expect(new Set(selectCases('sharing').map(({ name }) => name.split('/')[1]))).toEqual(
    new Set(Object.keys(SITUATIONS)),
  )
})

test.each(Object.entries(SITUATIONS))('a small share of %s meets what it is for', async (theme, situations) => {
  let missing = situations
  // Each seed takes the next model.
  for (let seed = 1; seed <= models.length || (seed <= MAX_SEEDS && missing.length > 0); seed++) {
    const cases = selectCases(`sharing/${theme}/${models[seed % models.length]}`)
    const { shown, reached } = await runCampaign(cases, { seed, scale: 0.05 })
    if (shown.failure) throw new Error(`${shown.caseName}, seed ${seed}`, { cause: shown.failure })
    missing = missing.filter((situation) => !(situation in reached))
  }
  expect(missing).toEqual([])
})
