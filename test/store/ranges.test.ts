// `count` and `clear` over ranges, and keys that are longer than a cell.
import { describe, expect, test } from 'vitest'
import {
  codeOf,
  fill,
  newMedium,
  numbered,
  PAGE,
  pattern,
  refuseGrowth,
  scattered,
  store,
  TINY,
} from '../support/store.js'

const WHOLE = { ok: true, damaged: [] }

async function reopened(count, valueBytes) {
  const medium = newMedium()
  const db = await store(medium)
  fill(db, count, valueBytes)
  await db.close()
  return { db: await store(medium), medium }
}

/** How many pages a call decrypts. */
function faultsOf(db, call) {
  const { faults } = db.stats()
  call()
  return db.stats().faults - faults
}

describe('count', () => {
  test('reads few of the leaves', async () => {
    const { db } = await reopened(6000, 900)
    expect(faultsOf(db, () => expect(db.count({ gt: numbered(10), lte: numbered(5000) })).toBe(4990))).toBeLessThan(50)
    expect(faultsOf(db, () => [...db.rangeKeys()])).toBeGreaterThan(1400)
  })

  test('follows puts, deletes and rollbacks that are not merged, and takes a limit', async () => {
    const { db } = await reopened(2000, 50)
    db.put(numbered(5), 'again')
    db.put('new', 1)
    db.delete(numbered(1500))
    expect(() =>
      db.transaction(() => {
        db.clear({ lt: numbered(1000) })
        expect(db.count()).toBe(1000)
        throw new Error('undone')
      }),
    ).toThrow('undone')
    const ranges = [undefined, { prefix: 'key-0015' }, { limit: 7, reverse: true }, { gt: 'z', lt: 'a' }]
    expect(ranges.map((range) => db.count(range))).toEqual([2000, 99, 7, 0])
    expect(db.collection('none').count()).toBe(0)
    expect(() => db.count('key')).toThrow(TypeError)
  })

  test('has the write buffer merged once that is in its way', async () => {
    const db = await store(newMedium())
    fill(db, 1000, 1)
    expect([db.count(), db.stats().dirtyPages > 0]).toEqual([1000, true])
    for (let round = 0; round < 30; round++) expect(db.count()).toBe(1000)
    expect(db.stats().dirtyPages).toBe(0)
  })
})

describe('clear', () => {
  test('removes a large range in one commit, and reads and writes few pages for it', async () => {
    const { db } = await reopened(6000, 900)
    const [{ commit }, scan] = [db, db.rangeKeys()]
    expect(faultsOf(db, () => db.clear({ gte: numbered(10), lt: numbered(5990) }))).toBeLessThan(80)
    expect([db.commit, db.count(), db.stats().pagesWritten < 50]).toEqual([commit + 1, 20, true])
    expect([...scan]).toHaveLength(6000)
    expect(await db.verify()).toEqual(WHOLE)
  })

  test.each([3, 700])('takes a limit of %d from either end', async (limit) => {
    const { db } = await reopened(2000, 10)
    db.clear({ limit })
    db.clear({ limit, reverse: true, prefix: 'key' })
    db.clear({ limit: 0 })
    const keys = [...db.rangeKeys()]
    expect([keys[0], keys.at(-1), keys.length]).toEqual([numbered(limit), numbered(1999 - limit), 2000 - 2 * limit])
  })

  test('obeys the rules, and is no commit for an empty range', async () => {
    const db = await store()
    db.put('a', 1)
    const { commit } = db
    db.clear({ prefix: 'b' })
    expect(db.commit).toBe(commit)
    for (const access of ['append-only', 'read-only']) {
      db.setRules({ access })
      expect(codeOf(() => db.clear({ prefix: 'a' }))).toBe('PROTECTED')
    }
    expect(() => db.clear({ prefx: 'a' })).toThrow(/Unknown option "prefx"/)
    expect(db.get('a')).toBe(1)
  })

  test('never takes a mistaken range for all keys', async () => {
    const db = await store()
    const jobs = db.collection('jobs', { keyEncoding: 'tuple' })
    for (const key of ['a', 'b']) db.put(key, 1)
    jobs.put([1, 2], 1)
    for (const given of [[1], [1n], [true], [[1], [2]]]) expect(() => jobs.clear(...given)).toThrow(TypeError)
    for (const given of [
      ['a', 'b'],
      ['a', undefined],
      ['a', {}],
      ['a', () => {}],
      [new Set(['a'])],
      [Promise.resolve({})],
    ]) {
      expect(() => db.clear(...given)).toThrow(TypeError)
    }
    Array.of({ prefix: 'a' }).forEach(db.clear, db)
    expect([[...db.rangeKeys()], jobs.count()]).toEqual([['b'], 1])
  })

  test('makes room on a full disk, long values included', async () => {
    const { db, medium } = await reopened(400, 2 * PAGE)
    refuseGrowth(medium)
    const big = () => db.put('big', pattern(600 * PAGE, 1))
    expect(codeOf(big)).toBe('NO_SPACE')
    db.clear({ gt: numbered(5) })
    big()
    expect([db.count(), await db.verify()]).toEqual([7, WHOLE])
  })
})

describe('long keys', () => {
  const stem = 'k'.repeat(1024)
  const keys = [
    ...[stem.slice(1), stem, `${stem}\0`, `${stem}\0\0`],
    ...Array.from({ length: 60 }, (_, index) => stem + numbered(index)),
    ...Array.from({ length: 12 }, (_, index) => 'k'.repeat(65_526) + numbered(index)),
    'l',
  ].sort()

  test.each([{}, TINY])('keep their exact order, with %o', async (options) => {
    const medium = newMedium()
    const writer = await store(medium, options)
    for (const index of scattered(keys.length)) writer.put(keys[index], index)
    await writer.close()
    const db = await store(medium, options)
    const indexes = (range) => Array.from(db.range(range), ([key, index]) => (key === keys[index] ? index : -1))
    expect(indexes()).toEqual([...keys.keys()])
    for (const [index, key] of keys.entries()) {
      expect([db.get(key), db.count({ lte: key })]).toEqual([index, index + 1])
      expect(indexes({ lt: key, reverse: true, limit: 1 })).toEqual(index === 0 ? [] : [index - 1])
    }
    expect([db.has(`${stem}key`), db.count({ prefix: `${stem}key` })]).toEqual([false, 60])
    for (const key of keys.slice(10, -3)) db.delete(key)
    await db.compact({ repack: true })
    expect(indexes()).toEqual([...keys.keys()].toSpliced(10, keys.length - 13))
    expect(await db.verify()).toEqual(WHOLE)
  })
})
