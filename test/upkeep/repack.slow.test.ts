import { describe, expect, test } from 'vitest'
import { expectEntries, failure, fill, newMedium, numbered, pattern, scattered, store, TINY } from '../support/store.js'

const WHOLE = { ok: true, damaged: [] }
const range = (count) => Array.from({ length: count }, (_, index) => index)
const entriesFor = (indexes, valueBytes) =>
  new Map(indexes.map((index) => [numbered(index), pattern(valueBytes, index)]))
const putAll = (db, entries) => entries.forEach((value, key) => db.put(key, value))

/** What a store takes beyond an empty one, once it is compacted. */
async function compactedBytes(db, options) {
  const empty = await store()
  await Promise.all([empty.compact(), db.compact(options)])
  return db.stats().fileBytes - empty.stats().fileBytes
}

async function expectNearFreshLoad(db, entries, options) {
  const fresh = await store()
  fresh.transaction(() => putAll(fresh, entries))
  expect((await compactedBytes(db, options)) / (await compactedBytes(fresh))).toBeLessThan(1.15)
  expectEntries(db, entries)
  expect(await db.verify()).toEqual(WHOLE)
}

/** Loads keys, and then deletes all but one in `stride`. Returns what is left. */
function loadAndThin(db, count, valueBytes, stride) {
  fill(db, count, valueBytes)
  db.transaction(() => range(count).forEach((index) => index % stride === 0 || db.delete(numbered(index))))
  return entriesFor(
    range(count).filter((index) => index % stride === 0),
    valueBytes,
  )
}

describe('a compacted store is near a fresh load', () => {
  test.each([
    [30_000, 100, 3],
    [30_000, 300, 10],
    [3000, 5000, 10],
  ])('after %d values of %d bytes were thinned to one in %d', async (count, valueBytes, stride) => {
    const db = await store()
    await expectNearFreshLoad(db, loadAndThin(db, count, valueBytes, stride))
  })

  test('after a long value was rewritten between the puts of others', async () => {
    const db = await store(':memory:', { durability: 'lazy' })
    const entries = entriesFor(range(300), 4000)
    for (const [key, value] of entries) {
      db.put(key, value)
      db.put('hot', pattern(512 * 1024, 0))
    }
    await expectNearFreshLoad(db, entries.set('hot', pattern(512 * 1024, 0)))
  })

  test('after puts in a random order', async () => {
    const db = await store(':memory:', { durability: 'lazy', ...TINY })
    const entries = entriesFor(scattered(8000), 200)
    putAll(db, entries)
    await expectNearFreshLoad(db, entries)
  })
})

describe('leaves are filled without a repack', () => {
  const ORDERS = { ascending: range(8000), descending: range(8000).reverse() }

  test.each(Object.keys(ORDERS))('by %s keys between two others', async (order) => {
    const db = await store(':memory:', { durability: 'lazy', ...TINY })
    const entries = new Map([['a', pattern(1, 0)], ['z', pattern(1, 0)], ...entriesFor(ORDERS[order], 200)])
    putAll(db, entries)
    await expectNearFreshLoad(db, entries, { repack: false })
  })

  test.each(Object.keys(ORDERS))('by %s keys that are merged one at a time', async (order) => {
    const medium = newMedium()
    const db = await store(medium, { idleMs: 10 })
    const entries = new Map([
      ['a', pattern(1, 0)],
      ['z', pattern(1, 0)],
      ...entriesFor(ORDERS[order].slice(0, 1500), 500),
    ])
    for (const [key, value] of entries) {
      db.put(key, value)
      medium.runTimers(10)
    }
    expect(db.stats().dirtyPages).toBe(0)
    await expectNearFreshLoad(db, entries, { repack: false })
  })
})

describe('by default compact', () => {
  test('says when snapshots keep it from repacking, and repacks once they are gone', async () => {
    const db = await store()
    const entries = loadAndThin(db, 6000, 400, 2)
    db.snapshots.create('a')
    expect(await db.compact()).toEqual({ notRepacked: 'snapshots' })
    expect(await db.compact({ repack: true })).toEqual({})
    expectEntries(db, entries)
    const view = db.snapshots.open('a')
    expectEntries(view, entries)
    await view.close()
    db.snapshots.delete('a')
    expect(await db.compact()).toEqual({})
    await expectNearFreshLoad(db, entries)
  })

  test('says when an overlay may rest on the contents, until they change', async () => {
    const medium = newMedium()
    const first = await store(medium)
    first.put('key', 1)
    expect(await first.compact()).toEqual({})
    await first.overlay({ path: newMedium(2) })
    expect(await first.compact()).toEqual({ notRepacked: 'overlays' })
    await first.close()
    const db = await store(medium)
    expect(await db.compact()).toEqual({ notRepacked: 'overlays' })
    db.put('key', 2)
    expect(await db.compact()).toEqual({})
  })
})

describe.each([false, true])('an overlay file, made through an open with readOnly: %s,', (readOnly) => {
  async function withOverlay() {
    const [medium, path] = [newMedium(), newMedium(2)]
    let db = await store(medium)
    const entries = entriesFor(scattered(1000), 400)
    putAll(db, entries)
    db.snapshots.create('merges')
    db.snapshots.delete('merges')
    for (const index of range(500)) [db, entries].forEach((target) => target.delete(numbered(2 * index)))
    const reopen = async (options) => (await db.close(), (db = await store(medium, options)))
    if (readOnly) await reopen({ readOnly })
    const overlay = await db.overlay({ path })
    overlay.put(numbered(500), entries.set(numbered(500), pattern(9000, 0)).get(numbered(500)))
    await overlay.close()
    if (readOnly) await reopen()
    return { db, path, entries, reopen }
  }

  test('survives a compact', async () => {
    const { db, path, entries, reopen } = await withOverlay()
    expect(await db.compact()).toEqual({ notRepacked: 'overlays' })
    const overlay = await (await reopen()).overlay({ path })
    expectEntries(overlay, entries)
    expect(await overlay.verify()).toEqual(WHOLE)
  })

  test('is refused after a repack', async () => {
    const { db, path, reopen } = await withOverlay()
    await db.compact({ repack: true })
    await expect(db.overlay({ path })).rejects.toMatchObject(failure('UNKNOWN_FORMAT', 'base'))
    await expect((await reopen()).overlay({ path })).rejects.toMatchObject(failure('UNKNOWN_FORMAT', 'base'))
  })

  test('that is open during a repack still reads whole, and refuses to merge', async () => {
    const { db, path, entries } = await withOverlay()
    const overlay = await db.overlay({ path })
    await db.compact({ repack: true })
    expectEntries(overlay, entries)
    expect(() => overlay.merge()).toThrow('The base has changed')
  })
})
