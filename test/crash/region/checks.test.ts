// The checks that no missing flush or fence sets off can fail too.
import { expect, test } from 'vitest'
import { MARKER } from '../../../src/campaign/plaintext.js'
import { layoutOf } from '../../../src/campaign/region/geometry.js'
import { regionTrial } from '../../../src/campaign/region/trial.js'
import { explore, intercept } from '../../../src/crash/index.js'
import { ENVIRONMENT } from '../../../src/scm/environment.js'
import { SUBJECTS } from './subjects.js'

const memo = new Map()
const { script: base } = SUBJECTS['write-back']
const layout = layoutOf(base)

async function complaint(changes, spoil) {
  const { options } = regionTrial({ ...base, ...changes }, { model: 'disk', memo, maxImagesPerPoint: 2 })
  const { failure } = await explore({ ...options, ...spoil(options) })
  return failure?.cause.message
}

test('a word of plaintext that lies in a sealed file for a moment', async () => {
  const leak = (medium) =>
    intercept(medium, ({ offset }, proceed) => {
      if (offset === layout.bufferOffset(0)) medium.store(offset, MARKER)
      proceed()
    })
  const message = await complaint({}, ({ workload }) => ({ workload: (medium, mark) => workload(leak(medium), mark) }))
  expect(message).toMatch(/^Plaintext lies at 0x\w+ in a sealed file/)
})

test('a nonce that two recoveries both draw', async () => {
  const stuck = (medium) =>
    Object.create(medium, { [ENVIRONMENT]: { value: { ...medium[ENVIRONMENT], randomFill: (to) => to.fill(7) } } })
  const message = await complaint({ afterwards: base.steps }, ({ check }) => ({
    check: (medium, ...rest) => check(stuck(medium), ...rest),
  }))
  expect(message).toBe('A nonce was used for two plaintexts')
})

test('a secret that still works after it was replaced', async () => {
  const message = await complaint({}, ({ check }) => ({
    check: (medium, marks, mark) => check(medium, [...marks, 'rekeyed b'], mark),
  }))
  expect(message).toBe('The secrets "a" work, not "b"')
})

test('a sealed page that is authentic but holds only part of a write', async () => {
  const message = await complaint({}, ({ check }) => ({
    check(medium, marks, mark) {
      const promised = marks.filter((text) => !text.startsWith('persisted'))
      return check(
        medium,
        promised.map((text) => text.replace(/^writing 200/, 'writing 100')),
        mark,
      )
    },
  }))
  expect(message).toMatch(/^Page 0 has lost persisted bytes, or holds what no write can have left/)
})
