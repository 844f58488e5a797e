import { describe, expect, test } from 'vitest'
import { MODELS } from '../../../src/campaign/case.js'
import { explore } from '../../../src/crash/index.js'
import { put, script } from './scripts.js'
import { upgradeTrial } from './upgrade.js'

const memo = new Map()
const UPGRADE = ['image: format 1', 'image: format 2 with a root of format 1', 'image: commits in the log']
const LISTS = ['image: listed pages', 'image: pending entries']

describe.each(Object.keys(MODELS))('%s', (model) => {
  const files = ['store', 'volume'].flatMap((subject) =>
    ['closed', 'crashed', 'killed', 'failed'].map((state) => [subject, state]),
  )

  test.each(files)('the upgrade of a %s that was left %s is atomic', async (subject, state) => {
    const reached = new Set()
    const life = script([put(1), put(5, 1500), put(2)], { subject, afterwards: [put(3)] })
    const search = { ...MODELS[model], depth: 2, faults: 8, maxImages: 300, memo, warnings: false }
    const { failure, faultRuns } = await explore(upgradeTrial(state, life, search, (name) => reached.add(name)).options)
    if (failure) throw failure
    expect(faultRuns).toBeGreaterThan(0)
    expect([...UPGRADE, ...(state === 'closed' ? [] : LISTS)].filter((name) => !reached.has(name))).toEqual([])
  })
})
