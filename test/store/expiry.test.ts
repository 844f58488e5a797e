import { describe, expect, test, vi } from 'vitest'
import { environmentOf } from '../../src/scm/environment.js'
import { salvageStore } from '../../src/store/salvage.js'
import {
  codeOf,
  KEY,
  MiB,
  newMedium,
  numbered,
  PAGE,
  pattern,
  refuseGrowth,
  store,
  untilFull,
} from '../support/store.js'

/** Moves a medium's clock without running its timers, as for a process that is too busy for them. */
function clockOf(medium) {
  const environment = environmentOf(medium)
  const { now } = environment
  let shiftMs = 0
  vi.spyOn(environment, 'now').mockImplementation(() => now() + shiftMs)
  return (ms) => void (shiftMs += ms)
}

async function opened(options) {
  const medium = newMedium()
  return { db: await store(medium, options), medium, pass: clockOf(medium) }
}

const seen = (db) => [[...db.rangeKeys()], [...db.range()].length, db.count(), db.has('a'), db.get('a') !== undefined]
const BOTH = [['a', 'b'], 2, 2, true, true]
const ONLY_B = [['b'], 1, 1, false, false]

describe.each([10, 3 * PAGE, MiB])('an entry of %d bytes', (length) => {
  test.each([false, true])('is absent for every read from its time on; merged: %s', async (isMerged) => {
    const { db, medium, pass } = await opened()
    db.put('a', 'old')
    await db.compact()
    db.put('a', pattern(length, 1), { ttlMs: 100 })
    db.put('b', 1)
    if (isMerged) await db.compact()
    const reader = await store(medium, { shared: true, readOnly: true })
    pass(99)
    expect([seen(db), seen(reader), pattern(length, 1).equals(db.get('a'))]).toEqual([BOTH, BOTH, true])
    pass(1)
    expect([seen(db), seen(reader)]).toEqual([ONLY_B, ONLY_B])
    await db.close()
    expect(seen(await store(medium, { readOnly: true }))).toEqual(ONLY_B)
  })
})

test('a later put replaces the expiry', async () => {
  const { db, pass } = await opened()
  db.put('a', 1, { ttlMs: 10 })
  db.put('a', 1, { ttlMs: undefined })
  db.put('b', 1, { ttlMs: 10 })
  db.put('b', 1, { ttlMs: 1e300 })
  db.put('c', 1)
  db.put('c', 1, { ttlMs: 0.5 })
  pass(1e12)
  expect(seen(db)).toEqual(BOTH)
})

test('a bad ttlMs is refused', async () => {
  const db = await store()
  for (const ttlMs of [0, -1, NaN]) expect(() => db.put('a', 1, { ttlMs })).toThrow(RangeError)
  for (const ttlMs of ['1', null, 1n]) expect(() => db.put('a', 1, { ttlMs })).toThrow(TypeError)
  expect(() => db.put('a', 1, { ttl: 1 })).toThrow(/Unknown option "ttl"; options may have ttlMs/)
  expect(db.commit).toBe(0)
})

test('time stands still in a transaction, and a deleted entry stays away when the clock goes back', async () => {
  const { db, pass } = await opened()
  db.put('a', 1, { ttlMs: 10 })
  db.put('b', 1)
  db.transaction(() => {
    expect(db.has('a')).toBe(true)
    pass(20)
    expect(seen(db)).toEqual(BOTH)
  })
  expect(db.delete('a')).toBe(false)
  pass(-20)
  expect(seen(db)).toEqual(ONLY_B)
})

test('entries that one transaction gives one ttlMs expire together', async () => {
  const { db, pass } = await opened()
  db.transaction(() => {
    for (const key of 'ab') {
      db.put(key, 1, { ttlMs: 100 })
      pass(30)
    }
  })
  expect(db.count()).toBe(2)
  pass(40)
  expect(db.count()).toBe(0)
})

test('it expires in snapshots, overlays, backups and salvaged copies too', async () => {
  const { db, medium, pass } = await opened()
  db.put('a', 1, { ttlMs: 100 })
  db.put('b', 1)
  db.snapshots.create('then')
  const copies = [newMedium(2), newMedium(3)]
  await db.backup(copies[0])
  const [snapshot, overlay] = [db.snapshots.open('then'), await db.overlay()]
  expect([snapshot, overlay].map(seen)).toEqual([BOTH, BOTH])
  pass(100)
  db.snapshots.revert('then')
  expect([db, snapshot, overlay].map(seen)).toEqual([ONLY_B, ONLY_B, ONLY_B])
  await db.close()
  await salvageStore(medium, copies[1], { key: KEY })
  for (const copy of copies) {
    const restored = await store(copy)
    expect(seen(restored)).toEqual(BOTH)
    copy.runTimers(100)
    expect(seen(restored)).toEqual(ONLY_B)
  }
})

test('it is no way around append-only', async () => {
  const { db, pass } = await opened()
  db.put('a', 1, { ttlMs: 10 })
  for (const access of ['append-only', 'read-only']) expect(codeOf(() => db.setRules({ access }))).toBe('PROTECTED')
  pass(10)
  db.setRules({ access: 'append-only' })
  expect(() => db.put('b', 1, { ttlMs: 10 })).toThrow(/append-only, so no entry may expire/)
  expect(db.count()).toBe(0)
})

test("an overlay with expiries goes on obeying its base's rules, and its merge brings them along", async () => {
  const { db } = await opened()
  const path = newMedium(2)
  db.put('b', 1)
  db.snapshots.create('then')
  const onSnapshot = await db.snapshots.open('then').overlay({ path })
  onSnapshot.put('a', 1, { ttlMs: 100 })
  await onSnapshot.close()
  db.setRules({ access: 'append-only' })
  expect((await db.snapshots.open('then').overlay({ path })).rules.access).toBe('append-only')
  const overlay = await db.overlay()
  overlay.collection('c').put('a', 1, { ttlMs: 100 })
  overlay.merge()
  expect(codeOf(() => db.collection('c').setRules({ access: 'append-only' }))).toBe('PROTECTED')
})

describe('the space of expired entries', () => {
  const putRound = (db, round, valueBytes = 900) =>
    db.transaction(() => {
      for (let index = 0; index < 200; index++)
        db.put(numbered(200 * round + index), pattern(valueBytes, 1), { ttlMs: 50 })
    })
  /** What is in the pages, however long ago it has expired. */
  const stored = (db, pass) => {
    pass(-1e9)
    const count = db.count()
    pass(1e9)
    return count
  }

  test.each([900, 3000])('comes back for a writer that never lets a timer run, at %d bytes', async (valueBytes) => {
    const { db, medium, pass } = await opened({ maxPlaintextBytes: MiB })
    const sizes = Array.from({ length: 60 }, (_, round) => {
      putRound(db, round, valueBytes)
      pass(10)
      return medium.size
    })
    expect(sizes.at(-1)).toBeLessThan(1.2 * sizes[29])
    expect([db.count(), (await db.verify()).ok]).toEqual([800, true])
  })

  test('comes back from a timer, which is no commit, and then stops', async () => {
    const { db, medium, pass } = await opened()
    for (let round = 0; round < 5; round++) putRound(db.collection(`c${round % 2}`), round)
    db.put('late', 1, { ttlMs: 500_000 })
    const { commit } = db
    medium.runTimers(10_000)
    expect([db.collection('c0'), db.collection('c1'), db].map((keys) => stored(keys, pass))).toEqual([0, 0, 1])
    medium.runTimers(600_000)
    expect([stored(db, pass), db.commit]).toEqual([0, commit])
    medium.runTimers(10_000)
    expect(medium.runTimers()).toBe(0)
  })

  test('comes back on a full disk', async () => {
    const { db, medium } = await opened()
    for (let round = 0; round < 5; round++) putRound(db, round)
    refuseGrowth(medium)
    const count = untilFull((index) => db.put(`more${index}`, pattern(900, 1), { ttlMs: 50 }))
    medium.runTimers(10_000)
    expect(untilFull((index) => db.put(`again${index}`, pattern(900, 1)))).toBeGreaterThan(count + 500)
  })

  test('comes back on a disk that is too full for the first commit after a reopen', async () => {
    const { db, medium, pass } = await opened()
    for (let round = 0; round < 5; round++) putRound(db, round)
    await db.close()
    pass(100)
    const again = await store(medium)
    refuseGrowth(medium)
    const put = () => again.put('big', pattern(150 * PAGE, 1))
    expect(codeOf(put)).toBe('NO_SPACE')
    medium.runTimers(10_000)
    put()
    expect(again.count()).toBe(1)
  })

  test('is looked for without keeping plaintext, while a shared handle waits for a merge', async () => {
    const { db, medium } = await opened({ shared: true })
    const other = await store(medium, { shared: true })
    db.put('a', 1, { ttlMs: 1e9 })
    other.put('b', 1)
    await other.close()
    medium.runTimers(12_000)
    const { dirtyPages, plaintextPages } = db.stats()
    expect([dirtyPages > 0, plaintextPages]).toEqual([true, 0])
  })

  test('comes back for entries that a full disk has left over', async () => {
    const { db, medium, pass } = await opened()
    const long = (index) => numbered(index).padEnd(1100, 'x')
    const putLong = (index) => db.put(long(index), pattern(700, 1), { ttlMs: 1e6 })
    db.put('room', pattern(4 * MiB, 1))
    db.delete('room')
    await db.flush()
    medium.runTimers(3000)
    refuseGrowth(medium)
    const count = untilFull(putLong)
    db.clear({ lt: long(count >> 1) })
    untilFull((index) => putLong(count + index))
    pass(2e6)
    codeOf(() => db.put('a', 1))
    medium.runTimers(10_000)
    db.put('a', 1)
    medium.runTimers(10_000)
    expect(stored(db, pass)).toBe(1)
  })

  test('is left while an overlay rests on it, and is given back by a repack after a reopen', async () => {
    const { db, medium, pass } = await opened()
    for (let round = 0; round < 5; round++) putRound(db, round)
    const path = newMedium(2)
    await (await db.overlay({ path })).close()
    db.snapshots.create('changes no contents')
    medium.runTimers(10_000)
    await db.compact()
    await db.close()
    const again = await store(medium)
    const undone = () => {
      putRound(again, 9)
      throw new Error('undone')
    }
    expect(() => again.transaction(undone)).toThrow('undone')
    medium.runTimers(10_000)
    await again.compact()
    await (await again.overlay({ path })).close()
    await again.close()
    const last = await store(medium)
    expect(stored(last, pass)).toBe(1000)
    await last.compact({ repack: true })
    expect(stored(last, pass)).toBe(0)
  })
})

test('a store without expiries never reads the clock for them, and sets no timer', async () => {
  const { db, medium } = await opened()
  db.put('a', 1)
  db.put('b', 1)
  medium.runTimers(10_000)
  expect(medium.runTimers()).toBe(0)
  const { now } = environmentOf(medium)
  now.mockClear()
  expect(seen(db)).toEqual(BOTH)
  expect(now).not.toHaveBeenCalled()
})
