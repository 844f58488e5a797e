import { expect, test, vi } from 'vitest'
import { fill, MiB, newMedium, numbered, store } from '../support/store.js'

test('starting, ending or dropping an iterator writes nothing', async () => {
  const medium = newMedium()
  const db = await store(medium, { durability: 'lazy' })
  fill(db, 100, 100)
  db.snapshots.create('merges')
  fill(db, 50, 100, 1)
  const writes = ['store', 'stream', 'storeWord', 'resize', 'fence'].map((method) => vi.spyOn(medium, method))
  for (let round = 0; round < 20; round++) {
    expect(db.rangeKeys({ gte: numbered(round) }).next().value).toBe(numbered(round))
    db.range().return()
    expect([...db.range({ reverse: true })]).toHaveLength(100)
  }
  for (const write of writes) expect(write).not.toHaveBeenCalled()
})

test("reading a queue's head with iterators that are dropped does not grow the file", async () => {
  const db = await store(':memory:', { durability: 'lazy' })
  const emptyBytes = db.stats().fileBytes
  for (let index = 0; index < 20_000; index++) {
    db.put(numbered(index), 'x'.repeat(100))
    if (index >= 100) db.delete(db.rangeKeys().next().value)
  }
  expect([...db.rangeKeys()]).toEqual(Array.from({ length: 100 }, (_, index) => numbered(19_900 + index)))
  expect(db.stats().fileBytes - emptyBytes).toBeLessThan(6 * MiB)
})
