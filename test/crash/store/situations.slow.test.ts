// Each theme really meets what it is for, under every model.
import { describe, expect, test } from 'vitest'
import { MODELS } from '../../../src/campaign/case.js'
import { selectCases } from '../../../src/campaign/cases.js'
import { runCampaign } from '../../../src/campaign/run.js'

const AFTER_FAULTS = ['went on after a fault', 'reopened after a fault']
const RING = ['log: record in two segments', 'log: wrapped around', 'image: several segments', ...AFTER_FAULTS]
const CRASHED_BASE = ['overlay: its base has commits in the log', 'image: commits in the log', ...AFTER_FAULTS]
const GROUPS = ['group: one sync for all', 'group: overtaken by a commit', 'group: overtaken by a group']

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
const MAX_SEEDS = 20

describe.each(Object.keys(MODELS))('%s', (model) => {
  test.each(Object.entries(SITUATIONS))('%s', async (theme, situations) => {
    let missing = situations
    for (let seed = 1; seed <= MAX_SEEDS && missing.length > 0; seed++) {
      const { shown, reached } = await runCampaign(selectCases(`${theme}/${model}`), { seed, scale: 0.1 })
      if (shown.failure) throw new Error(`Seed ${seed}`, { cause: shown.failure })
      missing = missing.filter((situation) => !(situation in reached))
    }
    expect(missing).toEqual([])
  })
})
