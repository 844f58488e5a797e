import fs from 'node:fs'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { runChild } from '../support/jobs.js'
import {
  DURABILITIES,
  eventually,
  expectFilled,
  fill,
  newMedium,
  PAGE,
  snapshot,
  store,
  temporaryPath,
} from '../support/store.js'

afterEach(() => vi.restoreAllMocks())

describe.each(DURABILITIES)('%s', (durability) => {
  test('an async callback is refused and writes nothing', async () => {
    const db = await store(':memory:', { durability })
    const callbacks = [
      async () => db.put('key', 1),
      () => (db.put('key', 1), Promise.resolve()),
      function* () {
        yield db.put('key', 1)
      },
    ]
    for (const callback of callbacks) expect(() => db.transaction(callback)).toThrow(/synchronous/)
    expect([db.has('key'), db.commit]).toEqual([false, 0])
  })

  test('a transaction is one commit across collections, and may be larger than the frames', async () => {
    const db = await store(':memory:', { durability, maxPlaintextBytes: 40 * PAGE })
    const write = (seed) => [db, db.collection('other')].forEach((collection) => fill(collection, 500, 1000, seed))
    expect(db.transaction(() => (write(1), 'result'))).toBe('result')
    expect(() => db.transaction(() => (write(2), db.put(1, 1)))).toThrow(TypeError)
    for (const collection of [db, db.collection('other')]) expectFilled(collection, 500, 1000, 1)
    expect(db.commit).toBe(1)
    expect(db.stats().plaintextPages).toBeLessThanOrEqual(40)
  })

  test('what must be durable by itself is refused inside a transaction', async () => {
    const db = await store(':memory:', { durability })
    db.snapshots.create('a')
    const calls = ['create', 'delete', 'revert'].map((call) => () => db.snapshots[call]('a'))
    for (const call of [...calls, () => db.setRules({ access: 'read-only' })]) {
      expect(() => db.transaction(call)).toThrow('outside the transaction')
    }
  })
})

test('an abandoned iterator lets go of its space once it is collected', async () => {
  const job = async ({ openStore, KEY }) => {
    const db = await openStore(':memory:', { key: KEY })
    db.put('key', Buffer.alloc(4 * 2 ** 20, 1))
    globalThis.iterator = db.rangeKeys()
    db.delete('key')
    const compacted = async () => {
      await new Promise(setImmediate)
      globalThis.gc()
      await db.compact()
      return db.stats().fileBytes
    }
    const held = await compacted()
    delete globalThis.iterator
    return held - (await compacted())
  }
  expect(await runChild(job, {}, { flags: ['--expose-gc'] })).toBeGreaterThan(3.5 * 2 ** 20)
})

describe('lazy commits', () => {
  test.each(['timer', 'flush'])('are grouped by the %s, and synced off the event loop', async (by) => {
    const path = temporaryPath()
    const db = await store(path, { durability: 'lazy', idleMs: by === 'timer' ? 5 : 1000 })
    const [blocking, background] = [vi.spyOn(fs, 'fdatasyncSync'), vi.spyOn(fs, 'fdatasync')]
    for (let count = 1; count <= 100; count++) db.put('key', count)
    expect(background).not.toHaveBeenCalled()
    if (by === 'timer') await eventually(() => background.mock.calls.length).toBe(1)
    await db.flush()
    expect([blocking.mock.calls.length, background.mock.calls.length]).toEqual([0, 1])
    expect((await store(snapshot(path))).get('key')).toBe(100)
  })

  test('are synced once a second by a writer that never lets a timer run', async () => {
    const db = await store(temporaryPath(), { durability: 'lazy' })
    let nowMs = Date.now()
    vi.spyOn(Date, 'now').mockImplementation(() => nowMs)
    const syncs = vi.spyOn(fs, 'fdatasyncSync')
    const syncedAfter = []
    for (let count = 1; count <= 45; count++, nowMs += 100) {
      const before = syncs.mock.calls.length
      db.put('key', count)
      if (syncs.mock.calls.length > before) syncedAfter.push(count)
      await null
    }
    // Each sync comes with the first commit that finds another one a second old.
    expect(syncedAfter).toEqual([11, 22, 33, 44])
  })

  test('survive the death of the process, flushed or not', async () => {
    const medium = newMedium()
    const db = await store(medium, { durability: 'lazy' })
    db.put('flushed', 1)
    await db.flush()
    db.put('later', 2)
    expect([...(await store(medium.restart())).rangeKeys()]).toEqual(['flushed', 'later'])
  })
})

test('a transaction is no commit if all that it did was rolled back, however large that was', async () => {
  const db = await store(':memory:', { maxPlaintextBytes: 40 * PAGE })
  const undone = () => db.transaction(() => (fill(db, 500, 1000), db.put(1, 1)))
  db.transaction(() => expect(undone).toThrow(TypeError))
  expect(db.commit).toBe(0)
})
