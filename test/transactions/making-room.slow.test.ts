// Stores of several megabytes of small values, on a disk that has filled while commits were still in the log.
import { describe, expect, test } from 'vitest'
import {
  codeOf,
  expectEntries,
  newMedium,
  numbered,
  pattern,
  refuseGrowth,
  scattered,
  store,
  TINY,
  untilFull,
} from '../support/store.js'

const VALUES = { valueEncoding: 'binary' }
const ORDER = scattered(40_000)
const VALUE_BYTES = 300
const FIRST_COUNT = 10_000
const BATCH = 50

/** `entries` has every commit that returned. */
async function fullStore(options) {
  const medium = newMedium()
  const db = await store(medium, { ...VALUES, ...options })
  const entries = new Map()
  const add = (count) => {
    const added = ORDER.slice(entries.size, entries.size + count).map((index) => [
      numbered(index),
      pattern(VALUE_BYTES, index),
    ])
    db.transaction(() => added.forEach(([key, value]) => db.put(key, value)))
    for (const [key, value] of added) entries.set(key, value)
  }
  add(FIRST_COUNT)
  refuseGrowth(medium)
  untilFull(() => add(BATCH))
  untilFull(() => add(1))
  const remove = (key) => expect([db.delete(key), entries.delete(key)]).toEqual([true, true])
  return { db, medium, entries, remove }
}

/** Each deletes about a third of the keys, one in each commit. */
const LOOPS = {
  'in a random order': (_, keys, remove) => keys.slice(0, keys.length / 3).forEach(remove),
  'over a range': (_, keys, remove) =>
    keys
      .sort()
      .slice(1000, 1000 + keys.length / 3)
      .forEach(remove),
  'under an iterator'(db, keys, remove) {
    for (const key of db.rangeKeys({ limit: Math.floor(keys.length / 3) })) remove(key)
  },
  'of every third key under a reverse iterator'(db, _, remove) {
    let count = 0
    for (const key of db.rangeKeys({ reverse: true })) if (count++ % 3 === 0) remove(key)
  },
}

/** Puts back a quarter of what a loop has deleted. */
function expectRoom(db, entries, keys) {
  const deleted = keys.filter((key) => !entries.has(key))
  for (const key of deleted.slice(0, deleted.length / 4))
    db.put(key, entries.set(key, pattern(VALUE_BYTES, 0)).get(key))
}

describe.each([
  ['the default memory', {}, Object.keys(LOOPS)],
  ['the least memory', TINY, ['under an iterator']],
])('on a full disk, with %s', (_, options, loops) => {
  test('every commit that returned can be read, also after a kill and after a close', async () => {
    const { db, medium, entries } = await fullStore(options)
    expectEntries(db, entries)
    const restarted = medium.restart()
    for (const more of [{ readOnly: true }, {}, TINY]) {
      const again = await store(restarted, { ...VALUES, ...more })
      expectEntries(again, entries)
      await again.close()
    }
  })

  test.each(loops)('a loop of deletes %s makes room', async (loop) => {
    const { db, medium, entries, remove } = await fullStore(options)
    const keys = [...entries.keys()]
    LOOPS[loop](db, [...keys], remove)
    expectRoom(db, entries, keys)
    const again = await store(medium.restart(), VALUES)
    expectEntries(again, entries)
    expect((await again.verify()).ok).toBe(true)
  })

  test('scattered deletes stop for a snapshot, which can be deleted, and then make room', async () => {
    const { db, entries, remove } = await fullStore(options)
    const before = new Map(entries)
    const loop = () => LOOPS['in a random order'](db, [...entries.keys()], remove)
    db.snapshots.create('full')
    expect(codeOf(loop)).toBe('NO_SPACE')
    const view = db.snapshots.open('full')
    expectEntries(view, before)
    await view.close()
    db.snapshots.delete('full')
    loop()
    expectRoom(db, entries, [...before.keys()])
    expectEntries(db, entries)
  })
})
