// A reader cannot merge the log that a killed writer has left, and must see its commits all the same.
import { describe, expect, test, vi } from 'vitest'
import {
  bytesIn,
  expectBytes,
  expectEntries,
  MiB,
  newMedium,
  numbered,
  PAGE,
  pattern,
  scattered,
  store,
  TINY,
  volume,
} from '../support/store.js'

const WHOLE = { ok: true, damaged: [] }

/** A killed store whose pages have a snapshot's keys, and whose log changes them. */
async function crashedStore() {
  const medium = newMedium()
  const db = await store(medium)
  const entries = new Map()
  const put = (key, value) => db.put(key, entries.set(key, value).get(key))
  for (let index = 0; index < 60; index++) put(numbered(index), pattern(index % 20 === 0 ? 5000 : 500, index))
  db.collection('cleared').put('key', 1)
  db.snapshots.create('before')
  put(numbered(1), pattern(9000, 0))
  put(`${numbered(30)}+`, pattern(1900, 0))
  db.delete(numbered(20))
  entries.delete(numbered(20))
  db.collection('cleared').clear()
  db.collection('new').put('key', 2)
  return { medium: medium.restart(), entries, commit: db.commit }
}

function expectAll(db, entries) {
  expectEntries(db, entries)
  expect([db.collections(), db.collection('new').get('key')]).toEqual([['new'], 2])
}

function change(overlay, entries) {
  overlay.put(numbered(31), pattern(1900, 1))
  overlay.delete(numbered(1))
  const changed = new Map(entries).set(numbered(31), pattern(1900, 1))
  changed.delete(numbered(1))
  return changed
}

const USES = {
  'get and range'(db, { entries, commit }) {
    expectAll(db, entries)
    expect([...db.rangeKeys({ lt: numbered(22), reverse: true, limit: 2 })]).toEqual([numbered(21), numbered(19)])
    expect([db.commit, db.recovery.crashed]).toEqual([commit, true])
  },
  diff(db) {
    expect(db.snapshots.diff('before')).toEqual([
      { collection: null, key: numbered(1), type: 'changed' },
      { collection: null, key: numbered(20), type: 'deleted' },
      { collection: null, key: `${numbered(30)}+`, type: 'added' },
      { collection: 'cleared', key: 'key', type: 'deleted' },
      { collection: 'new', key: 'key', type: 'added' },
    ])
  },
  async verify(db, { entries }) {
    expect(await db.verify()).toEqual(WHOLE)
    expectAll(db, entries)
  },
  async backup(db, { entries, commit }) {
    const target = newMedium(2)
    await db.backup(target)
    const copy = await store(target)
    expectAll(copy, entries)
    expect([copy.commit, copy.snapshots.diff('before').length, await copy.verify()]).toEqual([commit, 5, WHOLE])
  },
  async 'an overlay in memory'(db, { entries }) {
    const overlay = await db.overlay()
    const changed = change(overlay, entries)
    expect(await overlay.verify()).toEqual(WHOLE)
    expectAll(overlay, changed)
    overlay.reset()
    expectAll(overlay, entries)
  },
  async 'an overlay in a file, and its backup'(db, { entries }) {
    const [path, target] = [newMedium(2), newMedium(3)]
    const first = await db.overlay({ path })
    const changed = change(first, entries)
    await first.close()
    const overlay = await db.overlay({ path })
    expectAll(overlay, changed)
    await overlay.backup(target)
    const copy = await store(target)
    expectAll(copy, changed)
    expect([await overlay.verify(), await copy.verify()]).toEqual([WHOLE, WHOLE])
  },
}

describe('a read-only open of a killed store', () => {
  test.each(Object.keys(USES))('shows the logged commits to %s, and writes nothing', async (use) => {
    const crashed = await crashedStore()
    const { medium } = crashed
    const writes = ['store', 'stream', 'storeWord', 'resize'].map((method) => vi.spyOn(medium, method))
    const db = await store(medium, { readOnly: true })
    await USES[use](db, crashed)
    medium.runTimers(5000)
    expectAll(db, crashed.entries)
    await db.close()
    for (const write of writes) expect(write).not.toHaveBeenCalled()
  })

  test('makes overlay files that stay whole when the base is recovered and closed', async () => {
    const [{ medium, entries }, path] = [await crashedStore(), newMedium(2)]
    const reader = await store(medium, { readOnly: true })
    const changed = change(await reader.overlay({ path }), entries)
    await reader.close()
    await (await store(medium)).close()
    const db = await store(medium)
    const overlay = await db.overlay({ path })
    expectAll(overlay, changed)
    expect(await overlay.verify()).toEqual(WHOLE)
    overlay.merge()
    expectAll(db, changed)
    expect(await db.verify()).toEqual(WHOLE)
  })
})

test('a read-only open of a killed volume shows the logged writes, and so do its backup and overlay', async () => {
  const [first, target, path] = [newMedium(), newMedium(2), newMedium(3)]
  const content = pattern(4 * PAGE, 1)
  const writer = await volume(first, { size: content.length })
  writer.write(0, content)
  writer.snapshots.create('before')
  writer.write(PAGE - 3, content.fill('#', PAGE - 3, PAGE + 7).subarray(PAGE - 3, PAGE + 7))
  writer.write(3 * PAGE, content.fill(0, 3 * PAGE).subarray(3 * PAGE))
  const medium = first.restart()
  const before = bytesIn(medium)
  const disk = await volume(medium, { readOnly: true })
  expect(disk.snapshots.diff('before')).toEqual([
    { offset: PAGE - 3, length: 10 },
    { offset: 3 * PAGE, length: PAGE },
  ])
  await disk.backup(target)
  for (const shown of [disk, await volume(target), await disk.overlay(), await disk.overlay({ path })]) {
    expectBytes(shown.read(0, content.length), content)
    expect(await shown.verify()).toEqual(WHOLE)
  }
  await disk.close()
  expectBytes(bytesIn(medium), before)
  await (await volume(medium)).close()
  expectBytes((await (await volume(medium)).overlay({ path })).read(0, content.length), content)
})

describe('with far less memory than the killed writer had', () => {
  async function crashedWithLongLog() {
    const medium = newMedium()
    const db = await store(medium, { durability: 'lazy', maxPlaintextBytes: 64 * MiB })
    const entries = new Map(scattered(1500).map((index) => [numbered(index), pattern(300, index)]))
    for (const [key, value] of entries) db.put(key, value)
    const smallest = await store(':memory:', TINY)
    for (const [key, value] of entries) smallest.put(key, value)
    expect(db.stats().dirtyPages).toBeGreaterThan(4 * smallest.stats().dirtyPages)
    return { medium: medium.restart(), entries }
  }

  test('a reader sees every commit, and can copy them', async () => {
    const [{ medium, entries }, target] = [await crashedWithLongLog(), newMedium(2)]
    const db = await store(medium, { readOnly: true, ...TINY })
    await db.backup(target)
    for (const shown of [db, await db.overlay(), await store(target)]) expectEntries(shown, entries)
  })

  test('a writer merges them, and is then within its own limit', async () => {
    const { medium, entries } = await crashedWithLongLog()
    const db = await store(medium, { maxPlaintextBytes: 40 * PAGE })
    expect(db.stats().plaintextPages).toBeLessThanOrEqual(40)
    db.put('later', entries.set('later', pattern(10, 0)).get('later'))
    expectEntries(db, entries)
    const again = await store(medium.restart(), TINY)
    expectEntries(again, entries)
    expect(await again.verify()).toEqual(WHOLE)
  })
})
