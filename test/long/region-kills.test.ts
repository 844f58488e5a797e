import { expect, test } from 'vitest'
import { terminateRepeatedly } from '../support/deaths.js'
import { killRepeatedly } from '../support/kills.js'
import { MODES, MODES_AND_MEDIA } from '../support/region.js'

const HOSTS = [...MODES_AND_MEDIA, ...MODES.map((mode) => ({ mode, medium: 'file', withoutAddon: true }))]

test.each(HOSTS)('SIGKILL loses no persisted byte, with %o', async (host) => {
  expect(await killRepeatedly(host, 100)).toBeGreaterThan(0)
})

test.each([...HOSTS, ...MODES.map((mode) => ({ mode, medium: 'file', withoutProc: true }))])(
  'terminated workers lose no page, with %o',
  (host) => terminateRepeatedly(host, 100),
)
