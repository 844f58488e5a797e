import { inspect } from 'node:util'
import Keyv from 'keyv'
import Keyv6 from 'keyv-6'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { KeyvPageseal } from '../../src/adapters/keyv.js'
import { CHEAP, holds, KEY, snapshot, temporaryPath } from '../support/region.js'
import { putIndexed } from './older-entries.js'

function open(path = temporaryPath(), options: object = { key: KEY }) {
  const adapter = new KeyvPageseal(path, options)
  onTestFinished(() => adapter.disconnect())
  return { adapter, keyv: new Keyv(adapter) }
}

test('a write that has resolved is in the file, encrypted, and the secret shows nowhere', async () => {
  const path = temporaryPath()
  const options = { passphrase: 'a telling passphrase', kdf: CHEAP }
  const { keyv } = open(path, options)
  await keyv.set('a telling key', 'a telling value')
  expect(holds(path, 'a telling')).toBe(false)
  expect(inspect(keyv, { depth: Infinity, showHidden: true, getters: true })).not.toContain(options.passphrase)
  expect(await open(snapshot(path), options).keyv.get('a telling key')).toBe('a telling value')
})

function stopClock() {
  vi.useFakeTimers({ toFake: ['Date'] })
  onTestFinished(() => void vi.useRealTimers())
}

test('the store expires entries, and clearExpired removes them, also through a handle that has set none', async () => {
  stopClock()
  const path = temporaryPath()
  const { keyv, adapter } = open(path)
  const store = await adapter.store()
  await keyv.setMany(Array.from({ length: 12 }, (_, index) => ({ key: `${index}`, value: index, ttl: 1000 })))
  await keyv.set('0', 'kept')
  await keyv.set('1', 'extended', 5000)
  await adapter.set('keyv:3', 'gone at once', -1)
  const later = open(snapshot(path))
  vi.setSystemTime(Date.now() + 1000)
  expect(await keyv.hasMany(['2', '3'])).toEqual([true, false])

  vi.setSystemTime(Date.now() + 1)
  expect(await keyv.hasMany(['0', '1', '2'])).toEqual([true, true, false])
  expect([store.collections(), store.collection('keyv').count()]).toEqual([['keyv'], 2])
  expect([await later.adapter.clearExpired(), await later.adapter.clearExpired()]).toEqual([9, 0])
  // An entry that was only hidden would show again.
  vi.setSystemTime(Date.now() - 1001)
  expect(await later.keyv.get(['0', '1', '2'])).toEqual(['kept', 'extended', undefined])
})

describe.each([
  ['0.1.0', []],
  ['a version with namespaces', [true]],
])('entries with index rows, as %s wrote them', (_, mark) => {
  async function older(keys) {
    stopClock()
    const { keyv, adapter } = open()
    const store = await adapter.store()
    putIndexed(store, keys, Date.now() + 1000, mark)
    const counts = () => ['keyv', 'keyv-expiry'].map((name) => store.collection(name).count())
    return { keyv, adapter, store, counts }
  }

  test('expire, and are removed by later writes or clearExpired', async () => {
    const { keyv, adapter, store, counts } = await older(Array.from({ length: 12 }, (_, index) => `keyv:${index}`))
    await keyv.set('0', 'kept')
    await keyv.set('1', 'extended', 5000)
    expect([await keyv.get('2'), counts()]).toEqual(['old', [12, 10]])
    vi.setSystemTime(Date.now() + 1001)
    expect(await keyv.hasMany(['0', '1', '2'])).toEqual([true, true, false])
    await keyv.set('new', 1)
    expect(counts()).toEqual([9, 6])
    expect(await adapter.clearExpired()).toBe(6)
    expect([counts(), store.collections()]).toEqual([[3, 0], ['keyv']])
    expect(await keyv.get(['0', '1', '2'])).toEqual(['kept', 'extended', undefined])
  })

  test('lose their rows when they are deleted or their namespace is cleared', async () => {
    const { keyv, store, counts } = await older(['keyv:a', 'keyv:b', 'keyv:c', 'other:a'])
    expect([await keyv.delete('a'), counts()]).toEqual([true, [3, 3]])
    await keyv.clear()
    expect(counts()).toEqual([1, 1])
    await new Keyv6(new KeyvPageseal(store), { namespace: 'other' }).clear()
    expect([counts(), store.collections()]).toEqual([[0, 0], ['keyv']])
  })
})

test.each([
  [5, Keyv],
  [6, Keyv6],
])('Keyv %i caches long URLs', async (_, Version) => {
  const adapter = new KeyvPageseal(':memory:', { key: KEY })
  onTestFinished(() => adapter.disconnect())
  const keyv = new Version(adapter)
  const urls = [2000, 2001, 60_000].map((length) => 'https://example.com/?q='.padEnd(length, 'x'))
  for (const url of urls) expect(await keyv.set(url, url.length, 600_000)).toBe(true)
  expect(await keyv.getMany(urls)).toEqual([2000, 2001, 60_000])
  expect(await keyv.delete(urls[0])).toBe(true)
  expect(await keyv.hasMany(urls)).toEqual([false, true, true])
  await keyv.clear()
  expect(await keyv.hasMany(urls)).toEqual([false, false, false])
})

test('setMany is all or nothing', async () => {
  const { keyv } = open()
  const entries = (...keys) => keys.map((key) => ({ key, value: 1 }))
  expect(await keyv.setMany(entries('a', 'k'.repeat(65_537)))).toEqual([false, false])
  expect(await keyv.has('a')).toBe(false)
  expect(await keyv.setMany(entries('a', 'b'))).toEqual([true, true])
})

test('a wrong key is reported, though Keyv takes it for a miss', async () => {
  const path = temporaryPath()
  await open(path).keyv.disconnect()
  const { keyv, adapter } = open(path, { key: new Uint8Array(32) })
  await expect(adapter.store()).rejects.toMatchObject({ code: 'WRONG_KEY' })
  const codes = []
  keyv.on('error', ({ code }) => codes.push(code))
  expect(await keyv.get('a')).toBeUndefined()
  expect(await keyv.set('a', 1)).toBe(false)
  expect(codes).toEqual(['WRONG_KEY', 'WRONG_KEY'])
})

test('under Keyv 6 a wrong key fails each call once, and nothing is thrown in the background', async () => {
  const path = temporaryPath()
  await open(path).keyv.disconnect()
  const keyv = new Keyv6(new KeyvPageseal(path, { key: new Uint8Array(32) }))
  await expect(keyv.get('a')).rejects.toMatchObject({ code: 'WRONG_KEY' })
  const codes = []
  keyv.on('error', ({ code }) => codes.push(code))
  expect(await keyv.get('a')).toBeUndefined()
  expect(codes).toEqual(['WRONG_KEY'])
})

test('an option that would be ignored is refused', async () => {
  const { keyv, adapter } = open()
  await keyv.set('kept', 1)
  const store = await adapter.store()
  expect(() => new KeyvPageseal(store, { readOnly: true })).toThrow('Unknown option "readOnly"')
  await expect(adapter.clear({ prefix: 'other' })).rejects.toThrow('Unknown option "prefix"')
  await expect(adapter.set('kept', 2, { ttl: 5 })).rejects.toThrow('ttl must be a number')
  await expect(adapter.setMany([{ key: 'kept', value: 2, expires: 5 }])).rejects.toThrow('Unknown option "expires"')
  await expect(new KeyvPageseal(':memory:', { key: KEY, ttl: 5 }).store()).rejects.toThrow('Unknown option "ttl"')
  expect(await Promise.all(['keyv:kept', 'keyv:absent'].map(adapter.has, adapter))).toEqual([true, false])
  expect(await keyv.get('kept')).toBe(1)
})
