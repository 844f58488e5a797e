import { test } from 'vitest'
import { DURABILITIES } from '../support/store.js'
import { checkVolumeModel } from '../support/volume-model.js'

test.each(DURABILITIES)('a %s volume agrees with a byte array', (durability) => {
  return checkVolumeModel({ durability, seed: DURABILITIES.indexOf(durability), numRuns: 15 })
})
