// The proof that the campaign can fail: it notices each sync of a volume or store going missing.
import { expect, test } from 'vitest'
import { catchMutant, sitesOf } from './mutants.js'
import { EXPLAINED, SUBJECTS } from './subjects.js'

const passed = new Set()
const owned = []
for (const [name, subject] of Object.entries(SUBJECTS)) {
  for (const site of await sitesOf(subject)) {
    passed.add(site)
    if (subject.only?.test(site) ?? true) owned.push([name, site])
  }
}
const isExplained = ([name, site]) => EXPLAINED.some(([pattern]) => pattern.test(`${name}: ${site}`))

test.each(owned.filter((entry) => !isExplained(entry)))('%s: fails without %s', async (name, site) => {
  expect(await catchMutant(SUBJECTS[name], site)).toBeInstanceOf(Error)
})

test('each sync that a script passes is dropped or explained, and each explanation is of a sync that exists', () => {
  const withoutNumbers = (sites) => new Set([...sites].map((site) => site.replace(/ #\d+$/, '')))
  expect(withoutNumbers(owned.map(([, site]) => site))).toEqual(withoutNumbers(passed))
  expect(EXPLAINED.filter(([pattern]) => !owned.some((entry) => pattern.test(entry.join(': '))))).toEqual([])
})

test('a drop that does no harm is not reported', async () => {
  expect(await catchMutant(SUBJECTS.compaction, 'writeSuperblock < shrink #2', [2])).toBeUndefined()
})
