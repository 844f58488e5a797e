import { setImmediate } from 'node:timers/promises'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { explore, intercept, interleave, renderReport, scenarios, simulate } from '../../../src/crash/index.js'
import { muteProcessWarnings, persistWord } from './support.js'

const emitWarning = muteProcessWarnings()

const sound = {
  model: 'pmem',
  size: 4096,
  workload: (medium) => persistWord(medium, 0, 1n),
  check: (medium) => medium.loadWord(0),
}

async function writeLater(medium) {
  await setImmediate()
  persistWord(medium, 8, 2n)
}

test.each([
  ['a workload that never touches the medium', { workload: (_, mark) => mark('saved') }, ['no-writes']],
  ['a workload that only reads', { workload: (medium) => medium.loadWord(0) }, ['no-writes']],
  ['a workload that is not awaited', { workload: (medium) => [writeLater(medium)] }, ['no-writes', 'not-awaited']],
  ['its tail', { workload: (medium) => [sound.workload(medium), writeLater(medium)] }, ['not-awaited']],
  ['a setup that is not awaited', { setup: (medium) => [writeLater(medium)] }, ['not-awaited']],
  ['no time', { timeBudgetMs: 0 }, ['no-checks']],
  ['a check that ignores the image', { check: (_, marks) => marks.length }, ['no-reads']],
  ['tearing with planned crashes', { model: 'disk', tearing: true, crashes: [{}] }, ['no-tearing']],
  ['a check that is a predicate', { check: (medium) => medium.loadWord(0) === 7n }, ['returned-false']],
])('warns of %s', async (_, options, kinds) => {
  const report = await explore({ ...sound, ...options })
  expect(report.failure).toBeUndefined()
  expect(report.warnings.map(({ kind }) => kind)).toEqual(kinds)
  expect(renderReport(report)).not.toContain('class="good">Passed')
  for (const { message } of report.warnings) {
    expect(emitWarning.mock.calls.filter(([text]) => text === message)).toEqual([[message, 'PagesealWarning']])
  }
  expect((await explore({ ...sound, ...options, warnings: false })).warnings).toEqual([])
})

test('a sound run has no warning, and neither has an empty scenario', async () => {
  expect((await explore(sound)).warnings).toEqual([])
  for (const { crashes } of fc.sample(scenarios(fc, fc.nat(), { depth: 2 }), { seed: 1, numRuns: 10 })) {
    const { failure, warnings, checks } = await explore({ ...sound, crashes, workload() {} })
    expect([failure, warnings, checks > 0]).toEqual([undefined, [], true])
  }
})

test.each([
  [{ check: undefined }, 'check must be a function'],
  [{ chek() {} }, 'Unknown option "chek"'],
  [{ *setup() {} }, 'setup must not be a generator'],
  [{ *workload() {} }, 'workload must not be a generator'],
  [{ async *check() {} }, 'check must not be a generator'],
])('refuses what would never run: %o', async (options, message) => {
  await expect(explore({ ...sound, ...options })).rejects.toThrow(message)
})

test('refuses options in a place that has none', async () => {
  const [extra, medium, report] = [{ depth: 2 }, simulate(), await explore(sound)]
  await expect(explore(sound, extra)).rejects.toThrow('Unknown option "depth"')
  for (const call of [
    () => simulate({}, extra),
    () => scenarios(fc, fc.nat(), {}, extra),
    () => intercept(medium, () => {}, extra),
    () => interleave(medium, [], [], extra),
    () => renderReport(report, {}, extra),
    () => medium.restart(extra),
    () => medium.indexOf('a', extra),
    () => medium.nonZeroPages(extra),
  ]) {
    expect(call).toThrow('Unknown option "depth"')
  }
  expect(await Promise.all([sound].map(explore))).toHaveLength(1)
})
