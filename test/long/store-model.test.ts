import { describe, expect, test } from 'vitest'
import { checkStoreModel } from '../support/store-model.js'
import { DURABILITIES } from '../support/store.js'
import { checkVolumeModel } from '../support/volume-model.js'

describe.each(DURABILITIES)('%s', (durability) => {
  const seed = 100 + DURABILITIES.indexOf(durability)

  test.each([true, false])('a store agrees with sorted maps; with history: %s', async (history) => {
    const numRuns = history ? 150 : 50
    const { depth } = await checkStoreModel({ durability, history, seed, numRuns, maxSteps: 120 })
    expect(depth).toBeGreaterThanOrEqual(4)
  })

  test('a volume agrees with a byte array', () => checkVolumeModel({ durability, seed, numRuns: 60 }))
})
