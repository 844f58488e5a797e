import { expect, test } from 'vitest'
import { keyCodec, valueCodec } from '../../src/store/encoding/codecs.js'
import { keyedWorkspace } from './support.js'

const TUPLE = { keyEncoding: 'tuple' }
const records = (text) =>
  text
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line))
const withExpiries = (store) => [...store.keyspace(null, keyCodec('utf8'), valueCodec('msgpack')).rangeWithExpiries({})]

test('put, get, list, delete and snapshot diff name tuple keys and ranges of them', async () => {
  const w = keyedWorkspace()
  const fill = (store) => {
    for (const key of [['due', 9], ['due', 10], ['due', 11], ['dues'], 'x']) store.put(key, 'old')
    store.snapshots.create('before')
  }
  await w.store('s', fill, TUPLE)
  const key = '["due",-0,9007199254740993]'
  await w.ok(`put s ${key} new --tuple`)
  expect(await w.store('s', (store) => store.get(['due', -0, 2n ** 53n + 1n]), TUPLE)).toBe('new')
  expect(await w.ok(`get s ${key} --tuple --json`)).toBe(`{"key":${key},"value":"new"}\n`)
  expect(await w.ok('snapshot diff s before --tuple --json')).toContain(`"key":${key},"type":"added"`)
  expect(await w.ok('list s --tuple --prefix ["due"] --lte ["due",10]')).toBe(`${key}\n["due",9]\n["due",10]\n`)
  expect(await w.ok('list s --tuple --prefix ["due"] --count')).toBe('4\n')
  await w.ok('delete s --tuple --prefix ["due"] --gt ["due",9]')
  await w.ok(`delete s ${key} ["dues"] --tuple`)
  await w.ok('put s x text')
  expect(await w.ok('list s --tuple')).toBe('0x78\n["due",9]\n"x"\n')
})

test('a malformed tuple or range is refused, and removes nothing', async () => {
  const w = keyedWorkspace()
  await w.store('s', (store) => store.put('a', 1))
  const lines = ['hush --tuple', '[null] --tuple', '61 --tuple --hex', '--prefix=', '--prefix [] --tuple', 'a --lt b']
  for (const line of lines) {
    expect(await w.run(`delete s ${line}`)).toMatchObject({ status: 2, stderr: expect.not.stringContaining('hush') })
  }
  expect(await w.store('s', (store) => store.count())).toBe(1)
})

test.each(['out.jsonl --tuple', 'out.json --tuple', 'out.jsonl'])('export %s keeps every kind of key', async (line) => {
  const w = keyedWorkspace()
  const parts = ['a', -0, 0, NaN, 2 ** 60, 7n, 2n ** 70n, true, new Date(5), Uint8Array.of(0, 1, 255)]
  const contents = (store) => [[...store.range()], [...store.collection('t', TUPLE).range()]]
  const before = await w.store('s', (store) => {
    store.put('k'.repeat(65_536), 1)
    const keys = [...parts, parts, [], ['a'], ['k'.repeat(60_000)]]
    store.transaction(() => keys.forEach((key, index) => store.collection('t', TUPLE).put(key, index)))
    return contents(store)
  })
  await w.ok(`export s ${line}`)
  await w.ok(`import t ${line.split(' ')[0]}`)
  expect(await w.store('t', contents)).toStrictEqual(before)
})

test('a binary key that is also a tuple is written as bytes, unless --tuple is given', async () => {
  const w = keyedWorkspace()
  const key = Buffer.of(0xfc, 1, 0)
  await w.store('s', (store) => store.put(key, 1), { keyEncoding: 'binary' })
  const bytes = { $pageseal: 'bytes', value: key.toString('base64') }
  expect(records(await w.ok('export s'))).toEqual([{ key: bytes, value: 1 }])
  expect(JSON.parse(await w.ok('list s --json')).keys).toEqual([bytes])
  expect(await w.run('list s')).toMatchObject({ bytes: Buffer.of(...key, 10), stderr: '' })
  expect(records(await w.ok('export s --tuple'))).toEqual([{ key: [true], value: 1 }])
})

test('a key of 64 KiB passes through arguments and pipes whole', async () => {
  const w = keyedWorkspace()
  const key = 'k'.repeat(65_536)
  await w.store('s', (store) => void store.snapshots.create('empty'))
  await w.ok(`put s ${key} value`)
  expect(await w.ok(`get s ${key}`)).toBe('value')
  expect(await w.ok(`list s --hex --prefix ${'6b'.repeat(65_000)}`)).toBe(`${'6b'.repeat(65_536)}\n`)
  expect(await w.ok('snapshot diff s empty')).toBe(`added   "${key}"\n`)
  expect(await w.run(`put s ${key}k value`)).toMatchObject({ status: 2, stderr: expect.stringContaining('longer') })
  await w.ok(`delete s ${key}`)
  expect(await w.store('s', (store) => store.count())).toBe(0)
})

test.each(['out.jsonl', 'out.json'])('%s has the expiries that put set, and no expired entry', async (file) => {
  const w = keyedWorkspace()
  const startMs = Date.now()
  await w.ok('put s brief 1 --ttl 7d')
  const endMs = Date.now()
  const before = await w.store('s', (store) => {
    store.put('lasting', 2)
    store.keyspace(null, keyCodec('utf8'), valueCodec('msgpack')).putUntil('gone', 3, startMs)
    return withExpiries(store)
  })
  const [[, expiry]] = before
  expect(expiry - 7 * 86_400_000).toSatisfy((putMs) => putMs >= startMs && putMs <= endMs)
  await w.ok(`export s ${file}`)
  expect(w.bytes(file).toString()).toContain(`{"key":"brief","value":"1","expires":"${new Date(expiry).toJSON()}"}`)
  expect(w.bytes(file).toString()).not.toContain('gone')
  await w.ok(`import t ${file}`)
  expect(await w.store('t', withExpiries)).toEqual(before)
})

test('import skips and counts what has expired', async () => {
  const w = keyedWorkspace()
  await w.store('s', (store) => store.put('a', 'kept'))
  const input = '{"key":"a","value":1,"expires":"2001-01-01T00:00:00Z"}\n{"key":"b","value":2}'
  expect(await w.run('import s', { input })).toMatchObject({
    stdout: 'Imported 1 value; skipped 1 that had expired\n',
    stderr: '',
  })
  expect(await w.store('s', (store) => [store.get('a'), store.get('b')])).toEqual(['kept', 2])
})
