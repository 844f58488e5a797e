// The adapters keep syncs off the event loop, and give the loop turns during long work.
import fs from 'node:fs'
import Keyv from 'keyv'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { KeyvPageseal } from '../../src/adapters/keyv.js'
import { PagesealLevel } from '../../src/adapters/level.js'
import { KEY, numbered, snapshot, temporaryPath } from '../support/store.js'
import { putIndexed } from './older-entries.js'

const keys = Array.from({ length: 3000 }, (_, index) => numbered(index))

async function level(path, options = {}) {
  const db = new PagesealLevel(path, { key: KEY, ...options })
  onTestFinished(() => db.close().catch(() => {}))
  await db.open()
  return { db, put: (key, value) => db.put(key, value), get: (key) => db.get(key) }
}

async function keyv(path, options = {}) {
  const adapter = new KeyvPageseal(path, { key: KEY, ...options })
  onTestFinished(() => adapter.disconnect().catch(() => {}))
  await adapter.store()
  const db = new Keyv(adapter, { throwOnErrors: true })
  return { db, adapter, put: (key, value) => db.set(key, value), get: (key) => db.get(key) }
}

function spyOnSyncs() {
  onTestFinished(() => void vi.restoreAllMocks())
  return { blocking: vi.spyOn(fs, 'fdatasyncSync'), background: vi.spyOn(fs, 'fdatasync') }
}

/** How often the event loop turns before `work` ends. Timers get their chance in each turn. */
async function turnsDuring(work) {
  let turns = 0
  let next = setImmediate(function count() {
    turns++
    next = setImmediate(count)
  })
  await work().finally(() => clearImmediate(next))
  return turns
}

describe.each([
  ['Level', level],
  ['Keyv', keyv],
])('%s', (_, open) => {
  test('3,000 concurrent puts share a few syncs', async () => {
    const path = temporaryPath()
    const { put } = await open(path)
    const putAll = (value) => Promise.all(keys.map((key) => put(key, value)))
    const { blocking, background } = spyOnSyncs()
    await putAll('value')
    expect(background.mock.calls.length).toBeGreaterThan(0)
    expect(background.mock.calls.length).toBeLessThan(4)
    // The file and its log grow a few times, and each time that takes a root.
    expect(blocking.mock.calls.length).toBeLessThan(keys.length / 50)
    const { get } = await open(snapshot(path))
    expect(new Set(await Promise.all(keys.map(get)))).toEqual(new Set(['value']))
  })

  test('puts resolve only after their sync, which is off the event loop, and fail with it', async () => {
    const { put } = await open(temporaryPath())
    const { blocking, background } = spyOnSyncs()
    const syncBegun = new Promise((resolve) => background.mockImplementation((_, callback) => resolve(callback)))
    const settled = vi.fn()
    const puts = keys.slice(0, 10).map((key) => put(key, 'value').finally(settled))
    const endSync = await syncBegun
    await new Promise(setImmediate)
    expect([settled.mock.calls.length, blocking.mock.calls.length]).toEqual([0, 0])
    endSync(Object.assign(new Error('The disk failed'), { code: 'EIO' }))
    expect((await Promise.allSettled(puts)).map(({ status }) => status)).toEqual(puts.map(() => 'rejected'))
  })

  test('loops of awaited lazy puts and of gets let the event loop turn', async () => {
    const { put, get } = await open(':memory:', { durability: 'lazy' })
    for (const call of [(key) => put(key, 'value'), get]) {
      const loop = async () => {
        for (const key of keys) await call(key)
      }
      expect(await turnsDuring(loop)).toBeGreaterThan(1)
    }
  })
})

test('a lazy put through Level waits for a sync only if it asks for one', async () => {
  const { db } = await level(temporaryPath(), { durability: 'lazy' })
  const { blocking, background } = spyOnSyncs()
  await db.put('a', 'value')
  expect(background).not.toHaveBeenCalled()
  await db.put('b', 'value', { sync: true })
  expect([blocking.mock.calls.length, background.mock.calls.length]).toEqual([0, 1])
})

test.each(['sync', 'lazy'])('Level reports concurrent writes in their order: %s', async (durability) => {
  const { db } = await level(':memory:', { durability })
  const written = []
  db.on('write', ([{ value }]) => written.push(value))
  await Promise.all(keys.map((value) => db.put('key', value)))
  expect(written).toEqual(keys)
})

const WAYS_TO_ITERATE = {
  async next(iterator, found) {
    for (let item; (item = await iterator.next()) !== undefined;) found.push(item)
  },
  async nextv(iterator, found) {
    for (let items; (items = await iterator.nextv(1e6)).length > 0;) found.push(...items)
  },
  all: async (iterator, found) => found.push(...(await iterator.all())),
  async 'for await'(iterator, found) {
    for await (const item of iterator) found.push(item)
  },
}

test.each(Object.keys(WAYS_TO_ITERATE))('a long iteration through Level lets the event loop turn: %s', async (way) => {
  const { db } = await level(':memory:')
  await db.batch(keys.map((key) => ({ type: 'put', key, value: key })))
  for (const method of ['iterator', 'keys', 'values']) {
    const found = []
    expect(await turnsDuring(() => WAYS_TO_ITERATE[way](db[method](), found))).toBeGreaterThan(1)
    expect(found).toEqual(method === 'iterator' ? keys.map((key) => [key, key]) : keys)
  }
})

test("Keyv's iterator and clearExpired let the event loop turn, also among expired entries in the index", async () => {
  vi.useFakeTimers({ toFake: ['Date'] })
  onTestFinished(() => void vi.useRealTimers())
  const { db, adapter } = await keyv(':memory:', { durability: 'lazy' })
  putIndexed(
    await adapter.store(),
    keys.map((key) => `keyv:${key}`),
    Date.now() + 1000,
  )
  for (const expected of [keys, []]) {
    const found = []
    expect(await turnsDuring(() => WAYS_TO_ITERATE['for await'](db.iterator(), found))).toBeGreaterThan(1)
    expect(found.map(([key]) => key)).toEqual(expected)
    vi.setSystemTime(Date.now() + 1001)
  }
  expect(await turnsDuring(async () => expect(await adapter.clearExpired()).toBe(keys.length))).toBeGreaterThan(1)
})

test("Keyv's iterator and clearExpired let the event loop turn among entries that the store expires", async () => {
  // The store's own purge waits for a timer.
  vi.useFakeTimers({ toFake: ['Date', 'setTimeout', 'clearTimeout'] })
  onTestFinished(() => void vi.useRealTimers())
  const { db, adapter } = await keyv(':memory:', { durability: 'lazy' })
  await db.setMany(keys.map((key, index) => ({ key, value: 1, ttl: index % 3 === 0 ? 5000 : 1000 })))
  const found = []
  expect(await turnsDuring(() => WAYS_TO_ITERATE['for await'](db.iterator(), found))).toBeGreaterThan(1)
  expect(found.map(([key]) => key)).toEqual(keys)
  vi.setSystemTime(Date.now() + 1001)
  expect(await turnsDuring(async () => expect(await adapter.clearExpired()).toBe(2000))).toBeGreaterThan(1)
  expect(await db.hasMany(keys)).toEqual(keys.map((_, index) => index % 3 === 0))
})
