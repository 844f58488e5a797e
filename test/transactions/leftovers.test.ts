// A put does not read its leaf, so it may be acknowledged over a damaged one. The merge then has to keep it aside.
import { describe, expect, test } from 'vitest'
import { childAt } from '../../src/store/btree/node.js'
import { OWN_KEYS } from '../../src/store/collections.js'
import { salvageStore } from '../../src/store/salvage.js'
import { DATA_MAP } from '../../src/volume/sectors.js'
import { audit } from '../support/audit.js'
import {
  codeOf,
  expectBytes,
  expectEntries,
  flipBit,
  kept,
  KEY,
  mergedPages,
  newMedium,
  numbered,
  openInside,
  PAGE,
  pattern,
  store,
  TINY,
  volume,
} from '../support/store.js'

const WHOLE = { ok: true, damaged: [] }
/** Each leaf has four keys, and the second leaf is damaged. */
const LOST = [4, 5, 6, 7].map(numbered)
const REPLACED = numbered(5)
const ADDED = `${numbered(6)}+`
const ELSEWHERE = numbered(20)

/** A store with puts over its damaged leaf that are still in the log. `entries` is what it would hold if whole. */
async function putOverDamage(options) {
  const medium = newMedium()
  const entries = new Map(Array.from({ length: 24 }, (_, index) => [numbered(index), pattern(900, index)]))
  const { handle, manager } = await openInside(medium)
  for (const [key, value] of entries) handle.put(Buffer.from(key), value)
  const view = mergedPages(manager)
  const top = view.read(OWN_KEYS.nodes, 0)
  const { page } = view.locate(OWN_KEYS.nodes, childAt(view.frames.bytes, top, 1))
  await handle.close()
  const toggleDamage = (target) => flipBit(target, manager.vault.layout.pageOffset(page) + 100)
  toggleDamage(medium)

  const db = await store(medium, options)
  entries
    .set(REPLACED, pattern(10, 1))
    .set(ADDED, pattern(3 * PAGE, 2))
    .set(ELSEWHERE, pattern(10, 3))
  for (const key of [REPLACED, ADDED, ELSEWHERE]) db.put(key, entries.get(key))
  return { db, medium, entries, page, toggleDamage }
}

function expectOnlyOldKeysLost(db, entries) {
  const isLost = (key) => LOST.includes(key) && key !== REPLACED
  for (const [key, value] of entries) {
    if (isLost(key)) expect(codeOf(() => db.get(key))).toBe('CORRUPT')
    else expectBytes(db.get(key), value)
  }
  expect(codeOf(() => [...db.range()])).toBe('CORRUPT')
}

/** Each returns the handle to read from afterwards, if that is another. */
const EVENTS = {
  'nothing else': () => {},
  'a merge': (db) => db.verify().then(() => {}),
  'the idle timer': (_, medium) => void medium.runTimers(5000),
  'a close': (db, medium) => db.close().then(() => store(medium)),
  'a close, to a reader': (db, medium) => db.close().then(() => store(medium, { readOnly: true })),
  'a kill': (_, medium) => store(medium.restart()),
  'a merge and a kill': (db, medium) => db.verify().then(() => store(medium.restart())),
  'a key rotation': (db) => db.keys.rotate().then(() => {}),
  'many turns of the log'(db, medium) {
    for (let round = 0; round < 500; round++) db.collection('other').put('key', pattern(5000, round))
    return store(medium.restart())
  },
  'a snapshot and a clear, in the snapshot'(db) {
    db.snapshots.create('a')
    db.clear()
    return db.snapshots.open('a')
  },
  'a snapshot, a clear and a revert'(db) {
    db.snapshots.create('a')
    db.clear()
    db.snapshots.revert('a')
  },
  'an overlay, in the overlay': (db) => db.overlay(),
  async 'the merge of an overlay'(db) {
    const overlay = await db.overlay()
    overlay.collection('other').put('key', 1)
    overlay.merge()
  },
}

describe('a put over a damaged leaf', () => {
  test.each(Object.keys(EVENTS))('can be read after %s', async (event) => {
    const { db, medium, entries } = await putOverDamage(TINY)
    expectOnlyOldKeysLost((await EVENTS[event](db, medium)) ?? db, entries)
  })

  test('is the last: once a merge has met the damage, puts there are CORRUPT and others work', async () => {
    const { db, entries, page } = await putOverDamage()
    expect((await db.verify()).damaged).toMatchObject([{ page, part: 'data' }])
    for (const key of [numbered(4), REPLACED]) expect(codeOf(() => db.put(key, 1))).toBe('CORRUPT')
    entries.set(numbered(8), pattern(10, 4))
    db.put(numbered(8), entries.get(numbered(8)))
    expectOnlyOldKeysLost(db, entries)
  })

  test('goes into the leaf if the damage heals', async () => {
    const { db, medium, entries, toggleDamage } = await putOverDamage()
    await db.close()
    toggleDamage(medium)
    const healed = await store(medium)
    expectEntries(healed, entries)
    expect(await healed.verify()).toEqual(WHOLE)
    expectEntries(healed, entries)
    await healed.close()
    const { handle, manager } = await openInside(medium)
    expect([kept(handle).has(Buffer.from(ADDED)), manager.hasLeftovers]).toEqual([true, false])
    audit(manager)
  })

  test('stays deleted if the damage heals', async () => {
    const { db, medium, entries, toggleDamage } = await putOverDamage()
    await db.verify()
    for (const key of [REPLACED, ADDED]) expect([db.delete(key), entries.delete(key)]).toEqual([true, true])
    await db.close()
    toggleDamage(medium)
    const healed = await store(medium)
    expectEntries(healed, entries)
    expect(await healed.verify()).toEqual(WHOLE)
    expectEntries(healed, entries)
  })

  test.each([false, true])('is removed by clear, along with the damage; merged first: %s', async (isMerged) => {
    const { db, medium } = await putOverDamage()
    if (isMerged) await db.verify()
    db.clear()
    db.put(numbered(4), 1)
    expect([[...db.range()], await db.verify()]).toEqual([[[numbered(4), 1]], WHOLE])
    await db.close()
    expect([...(await store(medium)).range()]).toEqual([[numbered(4), 1]])
  })

  test.each(['in the log', 'left over'])('is salvaged while it is %s, with the commits after it', async (where) => {
    const { db, medium, entries } = await putOverDamage()
    db.collection('cleared').put('old', 1)
    if (where === 'left over') db.snapshots.create('merges')
    db.collection('cleared').clear()
    db.collection('new').put('key', 2)
    db.delete(numbered(0))
    const target = newMedium(2)
    const report = await salvageStore(medium.restart(), target, { key: KEY })
    for (const key of [numbered(0), ...LOST.filter((key) => key !== REPLACED)]) entries.delete(key)
    expect(report).toEqual({ keysCopied: entries.size + 1, pagesLost: 1, valuesLost: 0, renamed: [] })
    const copy = await store(target)
    expectEntries(copy, entries)
    expect([copy.collections(), copy.collection('new').get('key'), await copy.verify()]).toEqual([['new'], 2, WHOLE])
  })
})

describe('a write over a damaged page of a volume', () => {
  async function damagedVolume() {
    const medium = newMedium()
    const { handle, manager } = await openInside(medium, { size: 3 * PAGE })
    handle.write(0, pattern(3 * PAGE, 1))
    const { page } = mergedPages(manager).locate(DATA_MAP, 1)
    await handle.close()
    flipBit(medium, manager.vault.layout.pageOffset(page) + 100)
    return { medium, disk: await volume(medium) }
  }

  test('can be read after a merge and a close, and the rest of the page stays CORRUPT', async () => {
    const { medium, disk } = await damagedVolume()
    disk.write(PAGE - 512, pattern(1024, 2))
    expect(codeOf(() => disk.write(PAGE + 1024, Buffer.of(1)))).toBe('CORRUPT')
    await disk.close()
    const again = await volume(medium)
    expectBytes(again.read(PAGE - 512, 1024), pattern(1024, 2))
    expect(codeOf(() => again.read(PAGE + 512, 1))).toBe('CORRUPT')
  })

  test('does not keep a later write of the whole page from mending it', async () => {
    const { disk } = await damagedVolume()
    disk.write(PAGE, pattern(512, 2))
    expect((await disk.verify()).ok).toBe(false)
    disk.write(PAGE, pattern(PAGE, 3))
    expect(await disk.verify()).toEqual(WHOLE)
    expectBytes(disk.read(PAGE, PAGE), pattern(PAGE, 3))
  })
})

describe('a write that is too large for the log replaces a small one that cannot be merged', () => {
  const size = 2 ** 20

  test('over a damaged page', async () => {
    const medium = newMedium()
    const { handle, manager } = await openInside(medium, { size })
    handle.write(0, pattern(size, 1))
    const { page } = mergedPages(manager).locate(DATA_MAP, 3)
    await handle.close()
    flipBit(medium, manager.vault.layout.pageOffset(page) + 100)
    const disk = await volume(medium)
    disk.write(3 * PAGE, pattern(512, 2))
    disk.write(0, pattern(size, 3))
    expectBytes(disk.read(0, size), pattern(size, 3))
    await disk.close()
    expectBytes((await volume(medium)).read(0, size), pattern(size, 3))
  })

  test('on a full disk', async () => {
    const medium = newMedium()
    const disk = await volume(medium, { size: 2 * size })
    disk.write(size, pattern(size, 1))
    medium.fail({ on: 'growth', code: 'ENOSPC', repeat: true })
    for (let page = 0; page < 100; page++) disk.write(page * PAGE, pattern(512, 2))
    disk.write(0, Buffer.alloc(size))
    expectBytes(disk.read(0, size), Buffer.alloc(size))
  })
})
