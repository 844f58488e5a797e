import { describe, expect, test } from 'vitest'
import { checkStoreModel } from '../support/store-model.js'
import { DURABILITIES } from '../support/store.js'

const watched = (...causes) => causes.map((cause) => `watched: ${cause}`)

describe.each(DURABILITIES)('a %s store', (durability) => {
  const seed = DURABILITIES.indexOf(durability)

  test('agrees with sorted maps, in trees of four levels and more', async () => {
    const { depth, reached } = await checkStoreModel({ durability, seed, numRuns: 11 })
    expect(depth).toBeGreaterThanOrEqual(4)
    const wanted = [
      ...['leaves with one stem', 'range cleared by deletes', 'range cleared in the pages'],
      ...['timer', 'puts', 'compact'].map((way) => `purged by ${way}`),
      ...watched('putMany', 'transaction', 'clear', 'clearRange', 'fillAndClear'),
    ]
    expect(wanted.filter((situation) => !reached.includes(situation))).toEqual([])
  })

  test('agrees with them through snapshots, overlays, rules, backups and key rotations', async () => {
    const { depth, reached } = await checkStoreModel({ durability, seed, numRuns: 11, history: true })
    expect(depth).toBeGreaterThanOrEqual(3)
    const wanted = ['rule refused over expiries', ...watched('revert', 'merge', 'reset')]
    expect(wanted.filter((situation) => !reached.includes(situation))).toEqual([])
  })
})
