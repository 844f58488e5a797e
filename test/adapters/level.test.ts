import fs from 'node:fs'
import { inspect } from 'node:util'
import { expect, onTestFinished, test, vi } from 'vitest'
import { PagesealLevel } from '../../src/adapters/level.js'
import { Keyspace } from '../../src/store/keyspace.js'
import { CHEAP, edit, holds, KEY, snapshot, temporaryPath } from '../support/region.js'

function level(path = temporaryPath(), options = {}) {
  const db = new PagesealLevel(path, { ...('passphrase' in options ? {} : { key: KEY }), ...options })
  onTestFinished(() => db.close())
  return db
}

test.each([
  [{}, {}],
  [{ durability: 'lazy' }, { sync: true }],
])('a write that has resolved is in the file, encrypted: %o %o', async (options, writeOptions) => {
  const path = temporaryPath()
  await level(path, options).put('a telling key', 'a telling value', writeOptions)
  expect(holds(path, 'a telling')).toBe(false)
  expect(await level(snapshot(path)).get('a telling key')).toBe('a telling value')
})

test('claims the features whose tests the conformance suite would otherwise skip', () => {
  const features = ['explicitSnapshots', 'implicitSnapshots', 'has', 'getSync', 'createIfMissing', 'errorIfExists']
  const { supports } = level()
  expect(features.filter((feature) => !supports[feature])).toEqual([])
})

test('a batch with one bad operation changes nothing', async () => {
  const db = level()
  await db.put('a', 'old')
  const batch = db.batch().put('a', 'new').put('k'.repeat(65_537), 'v')
  await expect(batch.write()).rejects.toMatchObject({ code: 'LEVEL_INVALID_KEY' })
  expect(await db.iterator().all()).toEqual([['a', 'old']])
})

test.each([1100, 60_000])('a sublevel takes keys of %i bytes, in order', async (length) => {
  const db = level()
  const [sublevel, other] = [db.sublevel('quads'), db.sublevel('quadt')]
  const keys = ['a', 'b', 'c', 'd'].map((end) => end.padStart(length, 'k'))
  for (const part of [sublevel, other])
    await part.batch(keys.toReversed().map((key) => ({ type: 'put', key, value: key.at(-1) })))
  await db.close()
  await Promise.all([db, sublevel, other].map((part) => part.open()))
  expect(await sublevel.getMany([keys[1], keys[1].slice(1)])).toEqual(['b', undefined])
  expect(await sublevel.keys({ gt: keys[0] }).all()).toEqual(keys.slice(1))
  const iterator = sublevel.iterator({ reverse: true })
  iterator.seek(keys[2])
  expect(await iterator.next()).toEqual([keys[2], 'c'])
  await sublevel.clear({ gt: keys[0], lte: keys[2] })
  expect(await sublevel.values().all()).toEqual(['a', 'd'])
  await sublevel.clear()
  expect([await sublevel.keys().all(), await other.keys().all()]).toEqual([[], keys])
})

test('clear removes a large range in one commit without a delete for each key, and obeys its limit', async () => {
  const db = level(':memory:')
  const keys = Array.from({ length: 3000 }, (_, index) => `${1000 + index}`)
  await db.batch(keys.map((key) => ({ type: 'put', key, value: key })))
  const { commit } = db.store
  const deletes = vi.spyOn(Keyspace.prototype, 'delete')
  onTestFinished(() => deletes.mockRestore())
  await db.clear({ gt: '1001', lt: '3990', reverse: true, limit: 2900 })
  expect([db.store.commit, deletes.mock.calls.length]).toEqual([commit + 1, 0])
  expect(await db.keys().all()).toEqual(keys.filter((key) => key < '1090' || key >= '3990'))
})

test.each(['sync', 'lazy'])('snapshots and seeks outlast rewrites and compaction: %s', async (durability) => {
  const db = level(undefined, { durability })
  const keys = Array.from({ length: 300 }, (_, index) => `${1000 + index}`)
  const fill = (text) => db.batch(keys.map((key) => ({ type: 'put', key, value: text.repeat(500) })))
  await fill('a')
  const { commit } = db.store
  const [frozen, iterator] = [db.snapshot(), db.iterator()]
  expect(db.store.commit).toBe(commit)
  for (const text of 'bcdefg') await fill(text)
  await db.clear()
  await db.store.compact()
  iterator.seek('1299')
  expect(await iterator.all()).toEqual([['1299', 'a'.repeat(500)]])
  expect(await db.values({ snapshot: frozen }).all()).toEqual(keys.map(() => 'a'.repeat(500)))
  await expect(level().get('1000', { snapshot: frozen })).rejects.toMatchObject({ code: 'LEVEL_SNAPSHOT_NOT_OPEN' })
})

test("failures have Level's codes", async () => {
  const path = temporaryPath()
  const refusal = (code) => ({ code: 'LEVEL_DATABASE_NOT_OPEN', cause: { code } })
  await expect(level(path, { createIfMissing: false }).open()).rejects.toMatchObject(refusal('NOT_FOUND'))
  expect(fs.existsSync(path)).toBe(false)
  const db = level(path)
  await db.put('a', 'v'.repeat(400_000))
  await db.put('b', 'v')
  await expect(level(path).open()).rejects.toMatchObject(refusal('LEVEL_LOCKED'))
  await db.close()
  await expect(level(path, { key: new Uint8Array(32) }).open()).rejects.toMatchObject(refusal('WRONG_KEY'))
  await expect(level(snapshot(path), { readOnly: true }).del('a')).rejects.toMatchObject({ code: 'LEVEL_READONLY' })

  edit(path, (bytes, layout) => (bytes[layout.fileBytes(40) + 100] ^= 1))
  await db.open()
  await expect(db.get('a')).rejects.toMatchObject({ code: 'LEVEL_CORRUPTION', cause: { code: 'CORRUPT' } })
  const iterator = db.iterator()
  for (let turn = 0; turn < 2; turn++) await expect(iterator.next()).rejects.toMatchObject({ code: 'LEVEL_CORRUPTION' })
})

test('the secret shows nowhere, and the caller may wipe it', async () => {
  const passphrase = 'a telling passphrase'
  const db = level(undefined, { passphrase, kdf: CHEAP })
  const seen = []
  db.hooks.postopen.add(async (options) => void seen.push(options))
  await db.open()
  const everything = [db, db.sublevel('s'), db.iterator(), db.snapshot(), db.batch(), db.store, seen]
  expect(seen).toHaveLength(1)
  expect(inspect(everything, { depth: Infinity, showHidden: true, getters: true })).not.toContain(passphrase)

  const [key, path] = [Uint8Array.from(KEY), temporaryPath()]
  const wiped = level(path, { key })
  key.fill(0)
  await wiped.put('a', 'b')
  expect(await level(snapshot(path)).get('a')).toBe('b')
})

test.each(['prefix', 'start', 'end'])('a range with %s is refused, and does not select every key', async (name) => {
  const db = level()
  const sublevel = db.sublevel('s')
  await sublevel.put('a', 'kept')
  for (const part of [db, sublevel]) {
    await expect(part.clear({ [name]: 'b' })).rejects.toThrow(`Unknown option "${name}"`)
    await expect(part.keys({ [name]: 'b' }).all()).rejects.toThrow(`Unknown option "${name}"`)
  }
  expect(await sublevel.get('a')).toBe('kept')
})

test.each(['keys', 'values'])('a database still closes after %s has refused a snapshot', async (method) => {
  const [db, other] = [level(), level()]
  await Promise.all([db.open(), other.open()])
  expect(() => db[method]({ snapshot: other.snapshot() })).toThrow('of another database')
  await db.close()
  expect(db.status).toBe('closed')
})

test('clear refuses a malformed range, which would select every key', async () => {
  const db = level()
  await db.put('a', 'kept')
  await expect(db.clear('b')).rejects.toThrow('options must be an object')
  await expect(db.clear({ limit: '0' })).rejects.toThrow('limit must be a number')
  expect(await db.get('a')).toBe('kept')
})

test("a store's options are honoured, also in open", async () => {
  const path = temporaryPath()
  await expect(level(path, { create: false }).open()).rejects.toMatchObject({ cause: { code: 'NOT_FOUND' } })
  expect(fs.existsSync(path)).toBe(false)
  expect(() => level(path, { readonly: true })).toThrow('did you mean readOnly?')

  const db = level(path)
  await db.put('a', 'kept')
  await db.close()
  await expect(db.open({ key: new Uint8Array(32) })).rejects.toMatchObject({ cause: { code: 'WRONG_KEY' } })
  await db.open({ readOnly: true })
  await expect(db.del('a')).rejects.toMatchObject({ code: 'LEVEL_READONLY' })
})
