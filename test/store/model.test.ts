import { describe, expect, test } from 'vitest'
import { checkStoreModel } from '../support/store-model.js'
import { DURABILITIES } from '../support/store.js'

describe.each(DURABILITIES)('a %s store', (durability) => {
  const seed = DURABILITIES.indexOf(durability)

  test('agrees with sorted maps, in trees of four levels and more', async () => {
    expect(await checkStoreModel({ durability, seed, numRuns: 15 })).toBeGreaterThanOrEqual(4)
  })

  test('agrees with them through snapshots, overlays, rules, backups and key rotations', async () => {
    expect(await checkStoreModel({ durability, seed, numRuns: 15, history: true })).toBeGreaterThanOrEqual(3)
  })
})
