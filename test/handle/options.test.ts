import vm from 'node:vm'
import { expect, test } from 'vitest'
import { attachRegion, openRegion, openStore, openVolume, restoreHeader } from '../../src/index.js'
import { kept, KEY, newMedium, store, volume } from '../support/store.js'

const BYTES = Buffer.alloc(1)
const COLLECTION = {
  get: ['k'],
  has: ['k'],
  put: ['k', 2],
  delete: ['k'],
  clear: [],
  count: [],
  watch: [{}, () => {}],
  range: [{}],
  rangeKeys: [{}],
  transaction: [() => {}],
  transactionAsync: [() => {}],
  setRules: [{}, {}],
}
const HANDLE = {
  transaction: [() => {}],
  transactionAsync: [() => {}],
  flush: [],
  verify: [],
  compact: [{}],
  overlay: [{}],
  stats: [],
  close: [],
}
const BYTE_ACCESS = { read: [0, 1], readInto: [0, BYTES], write: [0, BYTES], grow: [8192] }
const INTERNAL = ['constructor', 'keyspace', 'frozen', 'settled', 'putUntil', 'rangeWithExpiries', 'rangeStoredKeys']

/** So that a method which is added later fails here until it is listed. */
function methodsOf(object) {
  const names = new Set()
  for (let holder = object; holder !== Object.prototype; holder = Object.getPrototypeOf(holder)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(holder))) {
      if (typeof value === 'function' && !INTERNAL.includes(name)) names.add(name)
    }
  }
  // A volume's `read` and `write` are public, and a store's are for the adapters.
  if (names.has('put')) for (const name of ['read', 'write']) names.delete(name)
  return [...names].sort()
}

test('every public call refuses an options object that it does not take, and changes nothing', async () => {
  const [db, disk] = [await store(), await volume(':memory:', { size: 4096 })]
  const region = kept(await openRegion(':memory:', { key: KEY, size: 4096 }))
  db.put('k', 1)
  db.snapshots.create('a')
  const backup = { backup: [newMedium()] }
  const storeCalls = { ...COLLECTION, ...HANDLE, ...backup, collection: ['c', {}], collections: [] }
  const surface = [
    [db, storeCalls],
    [await db.overlay(), { ...storeCalls, reset: [], merge: [] }],
    [db.collection('c'), COLLECTION],
    [disk, { ...HANDLE, ...backup, ...BYTE_ACCESS, protect: [0, 1], unprotect: [0, 1, {}] }],
    [
      region,
      { ...BYTE_ACCESS, withPages: [0, 1, () => {}, {}], persist: [], seal: [], share: [], stats: [], close: [] },
    ],
    [
      db.snapshots,
      {
        ...{ create: ['b'], list: [], open: ['a'], revert: ['a', {}], delete: ['a', {}], diff: ['a', 'a'] },
        ...{ setCheckpoints: [undefined, {}], setAdminSecret: ['secret', {}] },
      },
    ],
    [
      db.keys,
      {
        ...{ list: [], add: [{ key: KEY }], change: [{ key: KEY }], remove: [0], setPriority: [0, 'prefer'] },
        ...{ rotate: [{}], backupHeader: [] },
      },
    ],
    [
      { openStore, openVolume, openRegion, attachRegion, restoreHeader },
      {
        openStore: [':memory:', { key: KEY }],
        openVolume: [':memory:', { key: KEY, size: 1 }],
        openRegion: [':memory:', { key: KEY, size: 1 }],
        attachRegion: [region.share(), {}],
        restoreHeader: [newMedium(), db.keys.backupHeader(), { key: KEY }],
      },
    ],
  ]
  const { commit } = db
  for (const [object, calls] of surface) {
    expect(Object.keys(calls).sort()).toEqual(methodsOf(object))
    for (const [name, list] of Object.entries(calls)) {
      const attempt = async () => object[name](...list, { surprise: true })
      await expect(attempt(), name).rejects.toThrow(/Unknown option "surprise"/)
    }
  }
  expect([db.get('k'), db.commit]).toEqual([1, commit])
})

test.each([
  ['with no prototype', Object.assign(Object.create(null), { prefix: 'session:' })],
  ['that inherits its fields', Object.create({ prefix: 'session:' })],
  ['from another realm', vm.runInNewContext('({ prefix: "session:" })')],
])('an options object %s is honoured or refused too', async (_, options) => {
  const db = await store()
  db.put('user:1', 1)
  db.put('session:1', 1)
  db.clear(options)
  expect(db.has('session:1')).toBe(false)
  expect(() => db.put('user:1', 2, options, () => {})).toThrow(TypeError)
  expect(db.get('user:1')).toBe(1)
})

test('clear refuses a name or a prefix', async () => {
  const db = await store()
  for (const collection of [db, db.collection('logs')]) {
    collection.put('key', 1)
    for (const name of ['logs', Buffer.from('logs'), ['logs'], /^logs/])
      expect(() => collection.clear(name)).toThrow(TypeError)
    expect(collection.get('key')).toBe(1)
  }
})

test('a built-in object in the place of options is refused, not taken for none', async () => {
  const db = await store()
  for (const options of [/^user/, new Map([['prefix', 'a']]), new Set(['a']), new Date(), Promise.resolve({})]) {
    expect(() => db.range(options)).toThrow('options must be an object with named fields')
  }
})

test('what forEach, map and events pass is harmless, and so are options that ask for nothing', async () => {
  const db = await store()
  for (const key of 'abcde') db.put(key, key, {})
  expect(['a', 'b'].map(db.get, db)).toEqual(['a', 'b'])
  expect(db.get('a', { version: undefined })).toBe('a')
  new Set(['a']).forEach(db.delete, db)
  new Map([[{ id: 1 }, 'b']]).forEach(db.delete, db)
  expect([...db.rangeKeys()]).toEqual(['c', 'd', 'e'])
  Array.of({ id: 1 }).forEach(db.clear, db)
  expect([...db.rangeKeys()]).toEqual([])
  await db.flush(new Event('pagehide'))
  await db.close('SIGTERM', 15)
  expect(() => db.get('a')).toThrow('closed')
})
