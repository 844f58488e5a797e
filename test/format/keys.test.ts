// Tuple keys, long keys and expiries: as a release wrote them, and added to a file from before they existed.
import assert from 'node:assert/strict'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { findTree } from '../../src/store/collections.js'
import { mapOf } from '../../src/transactions/buffer/operation.js'
import { audit } from '../support/audit.js'
import { kept, openInside } from '../support/store.js'
import { expiringEntries, FAR_MS, longEntries, manyKeys, passphrase, PAST_MS, PLACES, tupleKeys } from './contents.js'
import { FORMATS, lookInside, open, unpack, WHOLE } from './support.js'

function setClock(nowMs) {
  vi.setSystemTime(nowMs)
  onTestFinished(() => void vi.useRealTimers())
}

/** Compares a scan, a count and each `get` with a list of entries. */
function expectHolds(collection, entries) {
  assert.deepEqual([[...collection.range()], collection.count()], [entries, entries.length])
  for (const [key, value] of entries) assert.deepEqual(collection.get(key), value)
}

/** The audit of a file, after a compaction that leaves its leaves as they are unless `repack` is set. */
async function auditOf(path, repack = false) {
  const { handle, manager } = await openInside(path, { passphrase })
  await kept(handle).compact({ repack })
  const found = audit(manager)
  await handle.close()
  return found
}

describe.each(FORMATS.filter((format) => format !== 'format-1'))('%s', (format) => {
  test('half of the store of keys is only in its log', async () => {
    const isLogged = await lookInside('store', unpack(format, 'store-keys'), ({ contents }) => {
      const maps = new Set(Array.from(contents.operations(), ({ bytes, at }) => mapOf(bytes, at)))
      const logs = (name) => maps.has(findTree(contents, name).nodes)
      return PLACES.map((place) => ['tuples', 'long', 'expiring'].map((kind) => logs(`${place} ${kind}`)))
    })
    expect(isLogged).toEqual([Array(3).fill(false), Array(3).fill(true)])
  })

  test('its keys keep their types and order, and its entries expire to the millisecond', async () => {
    const path = unpack(format, 'store-keys')
    for (const readOnly of [true, false, true]) {
      const store = await open('store', path, { readOnly })
      for (const place of PLACES) {
        const tuples = tupleKeys.map((key, index) => [key, index])
        expectHolds(store.collection(`${place} tuples`, { keyEncoding: 'tuple' }), tuples)
        expectHolds(store.collection(`${place} long`), longEntries)
        for (const nowMs of [PAST_MS - 1, PAST_MS, FAR_MS - 1, FAR_MS]) {
          setClock(nowMs)
          const live = expiringEntries.filter(([, , expiry]) => expiry > nowMs).map(([key, value]) => [key, value])
          expectHolds(store.collection(`${place} expiring`), live)
        }
        // The stopped clock has a Date class of its own.
        vi.useRealTimers()
      }
      expect(await store.verify()).toEqual(WHOLE)
      await store.close()
    }
  })

  test('compaction purges its entries of the past, and keeps those far ahead', async () => {
    const path = unpack(format, 'store-keys')
    const { expiries, linksWithStem } = await auditOf(path)
    expect(expiries.sort((a, b) => a - b)).toEqual([...Array(4).fill(PAST_MS), ...Array(4).fill(FAR_MS)])
    expect(linksWithStem).toBeGreaterThan(1)
    expect((await auditOf(path, true)).expiries).toEqual(Array(4).fill(FAR_MS))
  })
})

describe('a store of format 1, whose links have no summaries', () => {
  const keyAt = (index) => manyKeys[index][0]

  test.each([true, false])('is counted; read-only: %s', async (readOnly) => {
    const path = unpack('format-1', 'store')
    const store = await open('store', path, { readOnly })
    const ranges = [{}, { gte: keyAt(7), lt: keyAt(290) }, { prefix: 'key 1' }, { gt: keyAt(299) }]
    expect(ranges.map((range) => store.count(range))).toEqual([300, 283, 100, 0])
    await store.close()
    expect((await auditOf(path)).linksWithoutSummary).toBeGreaterThan(3)
  })

  test.each([
    [100, 110],
    [3, 297],
  ])('has its keys from %i to %i cleared', async (from, to) => {
    const path = unpack('format-1', 'store')
    const left = manyKeys.toSpliced(from, to - from)
    const store = await open('store', path)
    store.clear({ gte: keyAt(from), lt: keyAt(to) })
    expectHolds(store, left)
    await store.close()
    await auditOf(path)
    const again = await open('store', path)
    expectHolds(again, left)
    expectHolds(again.snapshots.open('many'), manyKeys)
    expect(await again.verify()).toEqual(WHOLE)
  })

  test('frees the long values in a range that is cleared', async () => {
    const path = unpack('format-1', 'store-busy')
    const store = await open('store', path)
    expect(store.has('long')).toBe(true)
    store.clear({ gt: keyAt(1) })
    expectHolds(store, manyKeys.slice(0, 2))
    await store.close()
    // The audit refuses a page that no cell refers to.
    await auditOf(path)
  })

  test('takes long keys and expiries in some leaves, and purges those', async () => {
    const path = unpack('format-1', 'store')
    const long = longEntries.map(([key, value]) => [`${keyAt(0)}${key.slice(0, -keyAt(0).length)}`, value])
    const all = manyKeys.toSpliced(1, 0, ...long)
    setClock(PAST_MS)
    const store = await open('store', path)
    for (const [key, value] of long) store.put(key, value)
    store.put(...manyKeys[298], { ttlMs: FAR_MS - PAST_MS })
    store.put(...manyKeys[299], { ttlMs: 1000 })
    expectHolds(store, all)
    await store.close()
    const { expiries, linksWithStem, linksWithoutSummary } = await auditOf(path)
    expect([expiries, linksWithStem > 0, linksWithoutSummary > 0]).toEqual([[FAR_MS, PAST_MS + 1000], true, true])

    setClock(PAST_MS + 1000)
    const again = await open('store', path)
    expectHolds(again, all.slice(0, -1))
    // After a change there can be no overlay. With a snapshot in the file, this then purges and does not repack.
    again.put(...manyKeys[0])
    expect(await again.compact()).toEqual({ notRepacked: 'snapshots' })
    expect(await again.verify()).toEqual(WHOLE)
    await again.close()
    expect((await auditOf(path)).expiries).toEqual([FAR_MS])
  })
})
