// Steps, turns and crashes that fast-check draws, and would shrink together.
import fc from 'fast-check'
import { test } from 'vitest'
import { regionTrial } from '../../../src/campaign/region/trial.js'
import { explore, scenarios } from '../../../src/crash/index.js'

const PAGE = 4096
const memo = new Map()

const access = fc.oneof(
  fc.record({
    kind: fc.constantFrom('write', 'write', 'withPages', 'read'),
    offset: fc.nat(16 * PAGE),
    length: fc.integer({ min: 1, max: 3 * PAGE }),
  }),
  fc.record({ kind: fc.constantFrom('persist', 'seal', 'sweep', 'idle') }),
)
const step = fc.oneof(
  { arbitrary: access, weight: 5 },
  fc.record({ kind: fc.constant('grow'), bytes: fc.nat(3 * PAGE) }),
  fc.constant({ kind: 'reopen' }),
)
const setting = fc.record({
  model: fc.constantFrom('pmem', 'pmem-words', 'disk'),
  runPages: fc.integer({ min: 1, max: 4 }),
  previews: fc.boolean(),
  afterwards: fc.array(access, { maxLength: 2 }),
})

async function survives({ model, ...script }, crashes) {
  // Two crashes at every point would be a whole campaign, so only the last may shrink to that.
  const plans = crashes.map((plan, index) => (index === 0 ? { ...plan, point: plan.point ?? 20 } : plan))
  const { options } = regionTrial({ creates: false, ...script }, { model, memo, crashes: plans, warnings: false })
  const { failure } = await explore(options)
  if (failure) throw failure
}

test.each(['sealed', 'in-place'])('%s: one lane survives two crashes', (mode) => {
  const property = fc.asyncProperty(
    scenarios(fc, step, { depth: 2 }),
    setting,
    fc.constantFrom(2, 16),
    ({ lanes: [steps], crashes }, rest, plaintextPages) =>
      survives({ ...rest, mode, sizeBytes: 3 * PAGE - 8, plaintextPages, steps }, crashes),
  )
  return fc.assert(property, { seed: 1, numRuns: 6 })
})

test.each(['sealed', 'in-place'])('%s: two lanes survive two crashes', (mode) => {
  const property = fc.asyncProperty(
    scenarios(fc, access, { lanes: 2, depth: 2 }),
    setting,
    ({ lanes, schedule, crashes }, rest) => {
      const steps = [{ kind: 'lanes', lanes, schedule }]
      return survives({ ...rest, mode, sizeBytes: 4 * PAGE, plaintextPages: 8, steps }, crashes)
    },
  )
  return fc.assert(property, { seed: 1, numRuns: 6 })
})
