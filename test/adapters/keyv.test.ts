import { inspect } from 'node:util'
import Keyv from 'keyv'
import Keyv6 from 'keyv-6'
import { expect, onTestFinished, test, vi } from 'vitest'
import { KeyvPageseal } from '../../src/adapters/keyv.js'
import { CHEAP, holds, KEY, snapshot, temporaryPath } from '../support/region.js'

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

test('expired entries are hidden at once, and removed by later writes or clearExpired', async () => {
  vi.useFakeTimers({ toFake: ['Date'] })
  onTestFinished(() => void vi.useRealTimers())
  const { keyv, adapter } = open()
  const store = await adapter.store()
  const count = (name) => [...store.collection(name, { keyEncoding: 'binary' }).rangeKeys()].length
  await keyv.setMany(Array.from({ length: 12 }, (_, index) => ({ key: `${index}`, value: index, ttl: 1000 })))
  await keyv.set('0', 'kept')
  await keyv.set('1', 'extended', 5000)
  expect(await keyv.has('2')).toBe(true)

  vi.setSystemTime(Date.now() + 1001)
  expect(await keyv.has('2')).toBe(false)
  expect(await keyv.hasMany(['0', '1', '2'])).toEqual([true, true, false])
  await keyv.set('new', 1)
  expect(count('keyv')).toBe(9)
  expect(await adapter.clearExpired()).toBe(6)
  expect([count('keyv'), count('keyv-expiry')]).toEqual([3, 1])
  expect(await keyv.get(['0', '1', '2'])).toEqual(['kept', 'extended', undefined])
  await keyv.clear()
  expect([count('keyv'), count('keyv-expiry')]).toEqual([0, 0])
})

test('setMany is all or nothing', async () => {
  const { keyv } = open()
  const entries = (...keys) => keys.map((key) => ({ key, value: 1 }))
  expect(await keyv.setMany(entries('a', 'k'.repeat(2000)))).toEqual([false, false])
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
