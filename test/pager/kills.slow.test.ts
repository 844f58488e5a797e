import { test } from 'vitest'
import { killRepeatedly } from '../support/kills.js'
import { MODES_AND_MEDIA } from '../support/region.js'

test.each(MODES_AND_MEDIA)('SIGKILL loses no persisted byte of a $mode region on $medium', async (options) => {
  await killRepeatedly(options, 2)
})
