// The proof that the campaign can fail: it notices each flush and fence of the engine going missing.
import { expect, test } from 'vitest'
import { catchMutant, sitesOf } from './mutants.js'
import { EXPLAINED, SUBJECTS } from './subjects.js'

const passed = new Set()
const owned = new Set()
const sitesBySubject = {}
for (const [name, subject] of Object.entries(SUBJECTS)) {
  const sites = await sitesOf(subject)
  const isOwn = (site) => !owned.has(site) && (subject.only?.test(site) ?? true) && !subject.except?.test(site)
  sitesBySubject[name] = sites.filter(isOwn)
  for (const site of sites) passed.add(site)
  for (const site of sitesBySubject[name]) owned.add(site)
}

for (const [name, sites] of Object.entries(sitesBySubject)) {
  test.each(sites.filter((site) => !(site in EXPLAINED)))(`${name}: fails without %s`, async (site) => {
    expect(await catchMutant(SUBJECTS[name], site)).toBeInstanceOf(Error)
  })
}

test('each call that a script passes is dropped or explained, and each explanation is of a call that exists', () => {
  const withoutNumbers = (sites) => new Set([...sites].map((site) => site.replace(/ #\d+$/, '')))
  expect(withoutNumbers(owned)).toEqual(withoutNumbers(passed))
  expect(Object.keys(EXPLAINED).filter((site) => !owned.has(site))).toEqual([])
})

test('a drop that does no harm is not reported', async () => {
  const site = 'fence in writeSuperblock < update < finishRotation #4'
  expect(await catchMutant(SUBJECTS['sealed rotation'], site, [4])).toBeUndefined()
})
