import { inspect } from 'node:util'
import Keyv5 from 'keyv'
import Keyv6, { KeyvBridgeAdapter } from 'keyv-6'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { KeyvPageseal } from '../../src/adapters/keyv.js'
import { explore } from '../../src/crash/index.js'
import { openStore } from '../../src/index.js'
import { KEY } from '../support/data.js'

const VERSIONS = [
  [5, Keyv5],
  [6, Keyv6],
]

async function emptyStore() {
  const store = await openStore(':memory:', { key: KEY })
  onTestFinished(() => store.close())
  return store
}

const on = (Keyv, adapter, namespace) => new Keyv(adapter, { throwOnErrors: true, ...(namespace && { namespace }) })
const open = (Keyv, store, namespace) => on(Keyv, new KeyvPageseal(store), namespace)

async function listed(keyv) {
  const entries = []
  for await (const entry of keyv.iterator()) entries.push(entry)
  return entries.sort()
}

/** A store with entries in the form that Pageseal 0.1.0 wrote. */
async function legacyStore(values, store) {
  store ??= await emptyStore()
  const entries = store.collection('keyv', { keyEncoding: 'utf8', valueEncoding: 'msgpack' })
  for (const [key, value] of Object.entries(values)) entries.put(key, [JSON.stringify({ value }), null])
  return store
}

describe.each(VERSIONS)('Keyv %i', (version, Keyv) => {
  const NAMES = [undefined, 'a', 'ab', 'a:', 'a:b', 'a::b', ':a', 'a%3Ab']
  const KEYS = ['c', ':c', 'b:c', ':b:c', 'b::c', ...(version === 6 ? ['a:c', 'a::c', 'keyv:c'] : [])]

  test.each(NAMES)('every call of namespace %s leaves the others alone', async (name) => {
    const store = await emptyStore()
    const valuesOf = (owner) => KEYS.map((key) => `${key} of ${owner}`)
    for (const owner of NAMES) {
      await open(Keyv, store, owner).setMany(KEYS.map((key, index) => ({ key, value: valuesOf(owner)[index] })))
    }
    const keyv = open(Keyv, store, name)
    const entries = await listed(keyv)
    expect(entries.map(([, value]) => value).sort()).toEqual(valuesOf(name).sort())
    // Keyv 5 takes all up to the first colon for the namespace.
    if (version === 6 || !name?.includes(':')) expect(entries.map(([key]) => key).sort()).toEqual(KEYS.toSorted())

    expect(await keyv.delete('c')).toBe(true)
    expect(await keyv.has('c')).toBe(false)
    expect(await keyv.deleteMany(['c', ':c'])).toEqual(version === 6 ? [false, true] : false)
    expect(await keyv.hasMany([':c', 'b:c'])).toEqual([false, true])
    await keyv.set('c', 'again')
    expect(await keyv.get('c')).toBe('again')
    await keyv.clear()
    expect(await listed(keyv)).toEqual([])
    for (const other of NAMES.filter((other) => other !== name)) {
      expect(await open(Keyv, store, other).getMany(KEYS)).toEqual(valuesOf(other))
    }
  })

  test('an entry expires in its own namespace only', async () => {
    vi.useFakeTimers({ toFake: ['Date'] })
    onTestFinished(() => vi.useRealTimers())
    const store = await emptyStore()
    const [brief, lasting] = [open(Keyv, store, 'a'), open(Keyv, store, 'b')]
    await lasting.set('k', 'lasting', 5000)
    await brief.set('k', 'brief', 1000)
    await brief.setMany([{ key: 'many', value: 1, ttl: 1000 }])
    vi.setSystemTime(Date.now() + 1001)
    expect(await new KeyvPageseal(store).clearExpired()).toBe(2)
    expect([await brief.get('k'), await lasting.get('k')]).toEqual([undefined, 'lasting'])
  })

  test('a namespace may be changed, and logging an adapter changes nothing', async () => {
    const store = await emptyStore()
    const adapter = new KeyvPageseal(store)
    const keyv = on(Keyv, adapter, 'a')
    await keyv.set('k', 'a')
    keyv.namespace = 'b'
    inspect(adapter, { depth: Infinity, showHidden: true, getters: true })
    JSON.stringify(adapter)
    await keyv.set('k', 'b')
    expect(await listed(open(Keyv, store, 'b'))).toEqual([['k', 'b']])
    await keyv.clear()
    expect(await listed(open(Keyv, store, 'a'))).toEqual([['k', 'a']])
  })

  test('instances with one namespace may share an adapter', async () => {
    const adapter = new KeyvPageseal(await emptyStore())
    const [first, second] = [on(Keyv, adapter, 'a'), on(Keyv, adapter, 'a')]
    await first.set('k', 1)
    expect(await listed(second)).toEqual([['k', 1]])
    await second.clear()
    expect(await first.has('k')).toBe(false)
  })

  test.each(['b', undefined])('an adapter that is shared with namespace %s refuses to guess', async (name) => {
    const adapter = new KeyvPageseal(await emptyStore())
    const [first, second] = [on(Keyv, adapter, 'a'), on(Keyv, adapter, name)]
    if (version === 5) {
      await first.set('k', 1)
      await second.set('k', 2)
      expect([await first.get('k'), await second.get('k')]).toEqual([1, 2])
    } else {
      await expect(first.set('k', 1)).rejects.toThrow('give each Keyv its own')
      await expect(second.get('k')).rejects.toThrow('give each Keyv its own')
    }
    await expect(first.clear()).rejects.toThrow('give each Keyv its own')
    await expect(listed(first)).rejects.toThrow('give each Keyv its own')
  })

  test('a used adapter that is handed on warns once, and refuses clear', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {})
    onTestFinished(() => warn.mockRestore())
    const adapter = new KeyvPageseal(await emptyStore())
    const first = on(Keyv, adapter, 'a')
    await first.set('k', 1)
    const second = on(Keyv, adapter, 'b')
    await second.set('k', 2)
    expect(await listed(second)).toEqual([['k', 2]])
    expect(warn.mock.calls).toEqual([[expect.stringContaining('give each Keyv its own'), 'PagesealWarning']])
    await expect(first.clear()).rejects.toThrow('give each Keyv its own')
  })

  test('reads what 0.1.0 wrote under Keyv 5', async () => {
    const store = await legacyStore({ 'keyv:k': 'default', 'users:k': 'users', 'x:y:k': 'colon' })
    expect(await open(Keyv, store).get('k')).toBe('default')
    expect(await listed(open(Keyv, store, 'users'))).toEqual([['k', 'users']])
    expect(await open(Keyv, store, 'other').get('users:k')).toBeUndefined()
    const colon = open(Keyv, store, 'x:y')
    expect(await colon.get('k')).toBe('colon')
    await colon.clear()
    expect([await colon.get('k'), await open(Keyv, store, 'users').get('k')]).toEqual([undefined, 'users'])
  })
})

test.each([undefined, 'a', 'a:b'])('Keyv 5 and 6 share the entries of namespace %s', async (name) => {
  const store = await emptyStore()
  const [five, six] = [open(Keyv5, store, name), open(Keyv6, store, name)]
  await five.set('five', 5)
  await six.set('six', 6)
  expect([await six.get('five'), await five.get('six')]).toEqual([5, 6])
})

test.each([undefined, 'a'])('namespace %s takes over what 0.1.0 wrote under Keyv 6', async (name) => {
  const store = await legacyStore({ kept: 1, replaced: 2, deleted: 3, 'user:1': 4 })
  await open(Keyv6, store, 'other').set('new', 5)
  const keyv = open(Keyv6, store, name)
  expect(await keyv.get('kept')).toBe(1)
  await keyv.set('replaced', 'new')
  expect(await keyv.delete('deleted')).toBe(true)
  const withColon = name ? {} : { 'user:1': 4 }
  expect(await listed(keyv)).toEqual(Object.entries({ kept: 1, replaced: 'new', ...withColon }))
  await keyv.delete('replaced')
  expect(await keyv.has('replaced')).toBe(false)
  await keyv.clear()
  expect(await keyv.getMany(['kept', 'user:1'])).toEqual([undefined, undefined])
  expect(await listed(open(Keyv6, store, 'other'))).toEqual([['new', 5]])
})

test('Keyv 6 may take its namespace from the adapter, or reach it through a bridge', async () => {
  const store = await emptyStore()
  await new Keyv6(Object.assign(new KeyvPageseal(store), { namespace: 'a' })).set('k', 'a')
  await on(Keyv6, new KeyvBridgeAdapter(new KeyvPageseal(store)), 'b').set('k', 'b')
  for (const name of ['a', 'b']) expect(await listed(open(Keyv6, store, name))).toEqual([['k', name]])
})

test('a power cut leaves a legacy entry or its replacement, and a clear whole or not at all', async () => {
  const STATES = ['old,old', 'new,old', ',']
  async function using(medium, work) {
    const store = await openStore(medium, { key: KEY })
    await work(open(Keyv6, store, 'a'), store)
    await store.close()
  }
  const report = await explore({
    model: 'disk',
    maxImages: 40,
    setup: (medium) => using(medium, (_, store) => legacyStore({ x: 'old', y: 'old' }, store)),
    workload: (medium, mark) =>
      using(medium, async (keyv) => {
        await keyv.set('x', 'new')
        mark('set')
        await keyv.clear()
        mark('cleared')
      }),
    check: (medium, marks) =>
      using(medium, async (keyv) => {
        expect(STATES.slice(marks.length, marks.length + 2)).toContain((await keyv.getMany(['x', 'y'])).join())
      }),
  })
  expect(report.failure).toBeUndefined()
  expect(report.states).toBeGreaterThan(5)
})
