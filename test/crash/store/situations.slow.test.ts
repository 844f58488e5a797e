// Each theme really meets what it is for.
import { describe, expect, test } from 'vitest'
import { MODELS } from '../../../src/campaign/case.js'
import { selectCases } from '../../../src/campaign/cases.js'
import { runCampaign } from '../../../src/campaign/run.js'

const AFTER_FAULTS = ['went on after a fault', 'reopened after a fault']
const RING = ['log: record in two segments', 'log: wrapped around', 'image: several segments', ...AFTER_FAULTS]
const CRASHED_BASE = ['overlay: its base has commits in the log', 'image: commits in the log', ...AFTER_FAULTS]
const GROUPS = ['group: one sync for all', 'group: overtaken by a commit', 'group: overtaken by a group']
const PURGES = ['the timer', 'puts', 'compact'].map((way) => `purged by ${way}`)
const bothRoutes = (call) => [`${call}: through the log`, `${call}: through the pages`]

const SITUATIONS = {
  'store/ring': [...RING, 'file shrunk by a close'],
  'volume/ring': RING,
  'store/merging': ['image: half a merge', 'image: a clear in the log', ...AFTER_FAULTS],
  'store/savepoints': ['spill: savepoint kept', 'spill: savepoint rolled back', ...AFTER_FAULTS],
  'store/groups': [...GROUPS, 'in doubt: middle state'],
  'store/group-faults': [...GROUPS, 'reopened after a fault'],
  'store/overtaking': ['flush: overtaken by a commit'],
  'store/leftovers': [
    'image: leftovers',
    'full disk: recovered on it',
    'full disk: deleting made room',
    ...AFTER_FAULTS,
  ],
  'store/repacking': ['leaves repacked', ...AFTER_FAULTS],
  'store/rotation': ['rotation: commits in the log', 'rotation resumed', 'reopened after a fault'],
  'store/crashed-base': CRASHED_BASE,
  'volume/crashed-base': CRASHED_BASE,
}
/** What happens to keys does not depend on the model, so each seed of these takes the next one. */
const KEY_SITUATIONS = {
  'store/long-keys': ['image: long keys in the log', 'image: long keys in the pages', ...AFTER_FAULTS],
  'store/range-clears': [...bothRoutes('range clear'), 'full disk: recovered on it', ...AFTER_FAULTS],
  'store/expiry': [
    ...bothRoutes('expiring put'),
    'image: expired entries',
    'full disk: recovered on it',
    ...AFTER_FAULTS,
  ],
  'store/purging': [...PURGES, 'image: expired entries', ...AFTER_FAULTS],
  'store/full-purging': [...PURGES.map((purge) => `full disk: ${purge}`), 'full disk: recovered on it'],
}
const MAX_SEEDS = 20

async function expectReached(theme, situations, models, scale) {
  let missing = situations
  for (let seed = 1; seed <= MAX_SEEDS && missing.length > 0; seed++) {
    const cases = selectCases(`${theme}/${models[seed % models.length]}`)
    const { shown, reached } = await runCampaign(cases, { seed, scale })
    if (shown.failure) throw new Error(`${shown.caseName}, seed ${seed}`, { cause: shown.failure })
    missing = missing.filter((situation) => !(situation in reached))
  }
  expect(missing).toEqual([])
}

describe.each(Object.keys(MODELS))('%s', (model) => {
  test.each(Object.entries(SITUATIONS))('%s', (theme, situations) => expectReached(theme, situations, [model], 0.1))
})

test.each(Object.entries(KEY_SITUATIONS))('in turn under each model: %s', (theme, situations) =>
  expectReached(theme, situations, Object.keys(MODELS), 0.05),
)
