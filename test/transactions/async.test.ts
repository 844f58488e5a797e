import fs from 'node:fs'
import { setImmediate } from 'node:timers/promises'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { DURABILITIES, failure, newMedium, PAGE, snapshot, store, temporaryPath, volume } from '../support/store.js'

afterEach(() => vi.restoreAllMocks())

/** Holds back each background sync. Returns the list of those that have begun, as functions that end them. */
function holdSyncs() {
  const { fdatasync } = fs
  const held = []
  vi.spyOn(fs, 'fdatasync').mockImplementation((file, done) => {
    held.push((error) => (error ? done(error) : fdatasync(file, done)))
  })
  return held
}

const hasSettled = (promise) => Promise.race([promise.then(() => true), setImmediate(false)])

describe.each(DURABILITIES)('transactionAsync on a %s store', (durability) => {
  test('runs at once, and gives its result only when a sync that began after it has ended', async () => {
    const db = await store(temporaryPath(), { durability })
    const syncs = holdSyncs()
    const first = db.transactionAsync(() => (db.put('key', 1), 'first'))
    expect([db.get('key'), await hasSettled(first), syncs.length]).toEqual([1, false, 1])
    const second = db.collection('other').transactionAsync(() => (db.put('key', 2), 'second'))
    syncs[0]()
    expect([await first, await hasSettled(second), syncs.length]).toEqual(['first', false, 2])
    syncs[1]()
    expect([await second, db.commit]).toEqual(['second', 2])
  })

  test('rolls back a callback that throws or is async, and keeps its neighbours', async () => {
    const medium = newMedium()
    const db = await store(medium, { durability })
    const undo = new Error('undo')
    const callbacks = [
      () => db.put('a', 1),
      () => {
        db.delete('a')
        throw undo
      },
      async () => db.put('b', 1),
      () => db.put('c', 1),
    ]
    const results = await Promise.allSettled(callbacks.map((callback) => db.transactionAsync(callback)))
    expect(results.map(({ reason }) => reason)).toEqual([undefined, undo, expect.any(TypeError), undefined])
    expect([[...db.rangeKeys()], db.commit]).toEqual([['a', 'c'], 2])
    expect([...(await store(medium.restart())).rangeKeys()]).toEqual(['a', 'c'])
  })

  test('shares one sync off the event loop among 3,000 calls', async () => {
    const path = temporaryPath()
    const db = await store(path, { durability })
    // With the clock still, no commit waits so long that it has to sync.
    vi.spyOn(Date, 'now').mockReturnValue(Date.now())
    const [blocking, background] = [vi.spyOn(fs, 'fdatasyncSync'), vi.spyOn(fs, 'fdatasync')]
    const indexes = Array.from({ length: 3000 }, (_, index) => index)
    const calls = indexes.map((index) => db.transactionAsync(() => (db.put(String(index), index), index)))
    expect(await Promise.all(calls)).toEqual(indexes)
    expect(background).toHaveBeenCalledTimes(1)
    // The log and the file grow a few times, and that takes a root.
    expect(blocking.mock.calls.length).toBeLessThan(30)
    expect([...(await store(snapshot(path))).rangeKeys()]).toHaveLength(3000)
  })

  test('is refused inside a transaction, which goes on', async () => {
    const db = await store(':memory:', { durability })
    const callback = vi.fn()
    let inner
    db.transaction(() => {
      inner = db.transactionAsync(callback)
      db.put('key', 1)
    })
    await expect(inner).rejects.toMatchObject(failure('LOCKED', 'outside the transaction'))
    expect([callback.mock.calls, db.get('key')]).toEqual([[], 1])
  })

  test('rejects all who wait when a sync fails, and ends the handle', async () => {
    const db = await store(temporaryPath(), { durability })
    const syncs = holdSyncs()
    const put = (key) => db.transactionAsync(() => db.put(key, 1))
    const calls = [put('a'), put('b')]
    await setImmediate()
    calls.push(put('during the sync'), db.flush())
    syncs[0](Object.assign(new Error('failed'), { code: 'EIO' }))
    expect((await Promise.allSettled(calls)).map(({ reason }) => reason?.code)).toEqual(Array(4).fill('IO'))
    await expect(put('later')).rejects.toMatchObject(failure('IO'))
    expect(syncs).toHaveLength(1)
  })

  test('is waited for by close', async () => {
    const path = temporaryPath()
    const db = await store(path, { durability })
    const syncs = holdSyncs()
    const calls = [db.transactionAsync(() => db.put('a', 1))]
    await setImmediate()
    calls.push(db.transactionAsync(() => db.put('b', 1)))
    const closed = db.close()
    await expect(db.transactionAsync(() => db.put('c', 1))).rejects.toMatchObject(failure('CLOSED'))
    expect(await hasSettled(closed)).toBe(false)
    vi.restoreAllMocks()
    syncs[0]()
    await Promise.all([...calls, closed])
    const again = await store(path)
    expect([[...again.rangeKeys()], again.recovery.crashed]).toEqual([['a', 'b'], false])
  })
})

test('transactionAsync only reads on a read-only handle and on a snapshot', async () => {
  const medium = newMedium()
  const writer = await store(medium)
  writer.put('key', 1)
  writer.snapshots.create('a')
  await writer.close()
  const reader = await store(medium, { readOnly: true })
  for (const db of [reader, reader.snapshots.open('a')]) {
    expect(await db.transactionAsync(() => db.get('key'))).toBe(1)
    await expect(db.transactionAsync(() => db.put('key', 2))).rejects.toMatchObject(failure('READ_ONLY'))
  }
})

test('transactionAsync refuses options before it runs the callback', async () => {
  const db = await store()
  const callback = vi.fn()
  for (const handle of [db, db.collection('other')]) {
    await expect(handle.transactionAsync(callback, { sync: false })).rejects.toThrow('Unknown option "sync"')
  }
  expect(callback).not.toHaveBeenCalled()
})

test('transactionAsync commits the writes to a volume together', async () => {
  const medium = newMedium()
  const disk = await volume(medium, { size: 2 * PAGE })
  await disk.transactionAsync(() => [0, PAGE].forEach((offset) => disk.write(offset, Buffer.of(1))))
  const again = await volume(medium.restart())
  expect([again.read(0, 1)[0], again.read(PAGE, 1)[0], again.commit]).toEqual([1, 1, 1])
})
