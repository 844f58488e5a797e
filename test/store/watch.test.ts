import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { setImmediate } from 'node:timers/promises'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { codeOf, fill, MiB, newMedium, numbered, pattern, store, temporaryPath } from '../support/store.js'

/** Returns a function that gives the calls since its last use. */
function record(collection, bounds = {}, medium?) {
  const calls = []
  collection.watch(bounds, (keys) => calls.push(keys))
  return async () => {
    medium?.runTimers(50)
    await setImmediate()
    return calls.splice(0)
  }
}

const failing = (db, body) => {
  const fail = () => {
    body()
    throw new Error('undone')
  }
  expect(() => db.transaction(fail)).toThrow('undone')
}

describe.each(['its own', 'its own, shared', "another's", "another's, as a reader"])(
  'a watcher of %s commits',
  (way) => {
    async function opened(bounds, name?) {
      const medium = newMedium()
      const db = await store(medium, { shared: way.includes(', shared') || way === "another's" })
      const other = way.startsWith('its') ? db : await store(medium, { shared: true, readOnly: way.endsWith('reader') })
      return { db, take: record(name === undefined ? other : other.collection(name), bounds, medium) }
    }

    test('gets each in order, with its keys within the bounds, and no rollback', async () => {
      const { db, take } = await opened({ prefix: 'user:' })
      db.put('user:9', 1)
      db.put('other', 1)
      db.collection('users').put('user:8', 1)
      failing(db, () => db.put('user:7', 1))
      db.transaction(() => {
        for (const key of ['user:3', 'user:1', 'user:3']) db.put(key, 1)
        failing(db, () => db.put('user:2', 1))
      })
      db.delete('user:9')
      db.delete('user:0')
      expect(await take()).toEqual([['user:9'], ['user:1', 'user:3'], ['user:9']])
    })

    test('gets a clear, a revert and a merge, and nothing for upkeep', async () => {
      const { db, take } = await opened({}, 'c')
      const steps = [
        [() => db.collection('c').put('a', 1), [['a']]],
        [() => db.snapshots.create('then'), []],
        [() => db.collection('c').put('b', pattern(MiB, 1)), [['b']]],
        [() => db.compact({ repack: true }), []],
        [() => db.collection('c').setRules({ access: 'writable' }), []],
        [() => db.collection('c').clear(), [['a', 'b']]],
        [() => db.snapshots.revert('then'), [['a']]],
        [() => failing(db, () => db.collection('c').put('d', pattern(MiB, 1))), []],
      ]
      for (const [step, calls] of steps) {
        await step()
        expect(await take(), String(step)).toEqual(calls)
      }
      const overlay = await db.overlay()
      overlay.collection('c').delete('a')
      overlay.collection('c').put('e', 1)
      expect(await take()).toEqual([])
      overlay.merge()
      expect(await take()).toEqual([['a', 'e']])
    })

    test('gets the keys of a large range that is cleared', async () => {
      const { db, take } = await opened({ gte: numbered(100) })
      fill(db, 2000, 20)
      await take()
      db.clear({ lt: numbered(1900) })
      expect(await take()).toEqual([Array.from({ length: 1800 }, (_, index) => numbered(100 + index))])
    })

    test('gets the last commits before a close in order', async () => {
      const { db, take } = await opened({})
      const keys = ['z', 'y', 'x']
      for (const key of keys) db.put(key, 1)
      await db.close()
      expect(await take()).toEqual(keys.map((key) => [key]))
    })
  },
)

test('a shared watcher that the log has left behind gets all that differs', async () => {
  const medium = newMedium()
  const [db, other] = [
    await store(medium, { shared: true, maxPlaintextBytes: MiB / 4 }),
    await store(medium, { shared: true }),
  ]
  const take = record(other, {}, medium)
  for (let index = 0; index < 600; index++) db.put(numbered(index), pattern(1500, index))
  const calls = await take()
  expect(calls.length).toBeLessThan(600)
  expect(calls.flat()).toEqual(Array.from({ length: 600 }, (_, index) => numbered(index)))
})

test.each([150, 250, 300])('a shared watcher survives a close that cuts off a log of %d commits', async (count) => {
  const path = temporaryPath()
  const db = await store(path, { shared: true, durability: 'lazy', engine: 'node' })
  const reader = await store(path, { shared: true, readOnly: true })
  for (let index = 0; index < count; index++) db.put('k', pattern(9000, index))
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
  onTestFinished(() => {
    vi.useRealTimers()
    vi.restoreAllMocks()
    syncBuiltinESMExports()
  })
  const take = record(reader)
  db.put('n', 1)
  // The reader follows each root, and its watcher looks only once the file has been cut.
  for (const name of ['fdatasyncSync', 'ftruncateSync']) {
    const original = fs[name]
    vi.spyOn(fs, name).mockImplementation((...given) => {
      original(...given)
      reader.has('n')
      if (name === 'ftruncateSync') vi.advanceTimersByTime(20)
    })
  }
  syncBuiltinESMExports()
  await db.close()
  vi.advanceTimersByTime(20)
  expect([await take(), reader.get('n')]).toEqual([[['n']], 1])
})

test("an overlay's watcher gets what a reset takes back", async () => {
  const db = await store()
  fill(db, 1000, 100)
  const overlay = await db.overlay()
  const take = record(overlay)
  overlay.delete(numbered(500))
  overlay.put('new', 1)
  overlay.reset()
  expect(await take()).toEqual([[numbered(500)], ['new'], [numbered(500), 'new']])
  overlay.clear()
  overlay.reset()
  expect((await take()).map((keys) => keys.length)).toEqual([1000, 1000])
})

test('a listener may write, and one that throws harms neither the commit nor the others', async () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {})
  onTestFinished(() => warn.mockRestore())
  const db = await store()
  db.watch({ prefix: 'a' }, () => expect.fail('at once'))
  db.watch({ prefix: 'a' }, async () => expect.fail('later'))
  db.watch({ prefix: 'a' }, ([key]) => db.put('b', db.get(key)))
  const take = record(db)
  db.put('a', 7)
  expect([await take(), db.get('b')]).toEqual([[['a'], ['b']], 7])
  expect(warn.mock.calls.map(([text]) => text)).toEqual(
    ['at once', 'later'].map((text) => expect.stringContaining(text)),
  )
})

test('a stopped watcher gets nothing more, and bad calls are refused', async () => {
  const db = await store()
  const listener = vi.fn()
  const stop = db.watch({}, listener)
  const take = record(db)
  db.put('a', 1)
  stop()
  stop()
  db.put('b', 1)
  expect([await take(), listener.mock.calls]).toEqual([[['a'], ['b']], []])
  for (const given of [[listener], [{}], [{ limit: 1 }, listener]]) expect(() => db.watch(...given)).toThrow(TypeError)
  expect(codeOf(() => db.transaction(() => db.watch({}, listener)))).toBe('LOCKED')
  await db.close()
  expect(codeOf(() => db.watch({}, listener))).toBe('CLOSED')
})

test('neither a watcher nor an expiry keeps the process alive', () => {
  const program = `
    import { openStore } from ${JSON.stringify(new URL('../../dist/index.js', import.meta.url))}
    const db = await openStore(${JSON.stringify(temporaryPath())}, { key: Buffer.alloc(32), shared: true })
    db.watch({}, (keys) => console.log(keys.join()))
    db.put('a', 1, { ttlMs: 1e9 })`
  const { status, stdout } = spawnSync(process.execPath, ['--input-type=module', '-e', program], { timeout: 60_000 })
  expect([status, String(stdout)]).toEqual([0, 'a\n'])
})
