import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { expect, test } from 'vitest'
import { keyCodec, STORED_VALUES } from '../../src/store/encoding/codecs.js'
import { keyedWorkspace, MARKER } from './support.js'

const contents = (store) =>
  [store, ...store.collections().map((name) => store.collection(name))].map((keys) => [...keys.range()])
const line = (index) => `{"key":"k${index}","value":"${'x'.repeat(100_000)}"}\n`

test('put makes a store that a program reads, and get, list and delete work on it', async () => {
  const w = keyedWorkspace()
  const photo = Buffer.concat([Buffer.of(0xff, 0x1b), randomBytes(20_000)])
  w.put('photo', photo)
  await w.ok('put s plan', { input: MARKER })
  await w.ok('put s window {"width":800} --as json')
  await w.ok('put s 00ff --hex --input photo -c photos')
  await w.store('s', (store) => {
    expect([...store.range()]).toEqual([
      ['plan', MARKER],
      ['window', { width: 800 }],
    ])
    expect(store.collection('photos', { keyEncoding: 'binary' }).get(Buffer.of(0, 255))).toEqual(photo)
  })
  expect([w.mode('s'), w.bytes('s').includes(MARKER)]).toEqual([0o600, false])
  expect((await w.run('get s 00ff --hex -c photos')).bytes).toEqual(photo)
  expect(await w.ok('get s window')).toBe('{"width":800}\n')
  expect((await w.run('delete s plan absent')).status).toBe(7)
  expect(await w.ok('list s --reverse')).toBe('window\nplan\n')
  await w.ok('delete s plan')
  expect(await w.run('get s plan')).toMatchObject({ status: 7, stderr: 'pageseal: There is no such key\n' })
  expect(JSON.parse(await w.ok('list s --collections --json')).collections).toEqual(['photos'])
})

test.each(['out.jsonl', 'out.json'])('export and import through %s lose nothing', async (file) => {
  const w = keyedWorkspace()
  const cycle = { list: [] }
  cycle.list.push(cycle)
  const values = [
    ...['', '\x1b[2J', '\ud800', null, -0, NaN, 2 ** 60, 5n, 2n ** 70n, Buffer.of(0, 255), new Date(0), cycle],
    ...[new Map([[1, new Set([Buffer.of(1)])]]), Float32Array.of(1.5), { a: undefined, $pageseal: 'date' }],
    JSON.parse('{"__proto__":{"a":1}}'),
  ]
  const binary = { keyEncoding: 'binary' }
  const before = await w.store(
    's',
    (store) => {
      store.transaction(() => {
        values.forEach((value, index) => store.put(Buffer.from(`v${index}`), value))
        for (const key of ['', '__proto__', '$pageseal', [0xff, 0]]) store.put(Buffer.from(key), 1)
        for (const [valueEncoding, value] of [
          ['json', { a: [1] }],
          ['utf8', 'é'],
          ['binary', Buffer.of(1)],
        ]) {
          store.collection(valueEncoding, { valueEncoding }).put(Buffer.of(0xfe), value)
        }
      })
      return contents(store)
    },
    binary,
  )
  await w.ok(`export s ${file}`)
  await w.ok(`import t ${file}`)
  expect(await w.store('t', contents, binary)).toStrictEqual(before)
  expect(await w.store('t', (store) => store.collections())).toEqual(['binary', 'json', 'utf8'])
  expect(w.mode(file)).toBe(0o600)
})

test('an import that fails late changes nothing, and leaves no new store', async () => {
  const w = keyedWorkspace()
  await w.store('s', (store) => store.put('k0', 'old'))
  // More than the store keeps in memory.
  const lines = Array.from({ length: 700 }, (_, index) => line(index))
  const input = `${lines.join('')}{"key":"${'k'.repeat(65_537)}","value":1}`
  expect(await w.run('import s', { input })).toMatchObject({
    status: 17,
    stderr: expect.stringMatching(/Line 701: the key is longer/),
  })
  expect(await w.store('s', contents)).toEqual([[['k0', 'old']]])
  expect((await w.run('import new', { input: `${line(1)}oops` })).status).toBe(17)
  expect(fs.existsSync(w.path('new'))).toBe(false)
})

test('Ctrl-C, which also ends the pipe, leaves the store as it was and closed', async () => {
  const w = keyedWorkspace()
  await w.store('s', (store) => store.put('k0', 'old'))
  for (const name of ['s', 'new']) {
    const { child, done } = w.start(`import ${name}`)
    // More than the pipe holds, so the transaction has begun when this returns.
    await new Promise((resolve) => child.stdin.write(line(0).repeat(20), resolve))
    child.kill('SIGINT')
    child.stdin.end()
    expect(await done).toMatchObject({ signal: 'SIGINT', stderr: 'pageseal: Interrupted; nothing was changed\n' })
  }
  expect(await w.store('s', (store) => [store.recovery.crashed, contents(store)])).toEqual([false, [[['k0', 'old']]]])
  expect(fs.existsSync(w.path('new'))).toBe(false)
})

test('verify names a damaged value, and salvage copies the rest', async () => {
  const w = keyedWorkspace()
  await w.store('s', (store) => {
    store.put('large', randomBytes(2_000_000))
    store.put('small', 1)
  })
  await w.ok('compact s')
  await w.ok('backup s copy')
  expect((await w.run('backup s copy')).status).toBe(14)
  const bytes = w.bytes('s')
  bytes[bytes.length - 1_000_000] ^= 1
  w.put('s', bytes)
  expect(await w.run('verify s')).toMatchObject({ status: 4, stdout: expect.stringContaining('the value of "large"') })
  expect(JSON.parse(await w.ok('salvage s rest --json'))).toMatchObject({ keysCopied: 1, valuesLost: 1 })
  expect(await w.store('rest', contents)).toEqual([[['small', 1]]])
  expect(await w.ok('verify copy')).toContain('intact')
})

test.each(['out.jsonl', 'out.json'])(
  'export to %s saves a value that cannot be rebuilt, and the rest',
  async (file) => {
    const w = keyedWorkspace()
    const future = Buffer.from('c1ff7f6f7b00', 'hex')
    await w.store('s', (store) => {
      for (const key of ['a', 'z']) store.put(key, { key })
      store.keyspace(null, keyCodec('utf8'), STORED_VALUES).put('hush', { format: 3, bytes: future, length: 6 })
    })
    const { status, stderr } = await w.run(`export s ${file}`)
    expect([status, stderr]).toEqual([6, expect.stringMatching(/^(?!.*hush).*1 value of 3 cannot be rebuilt/)])
    await w.ok(`import t ${file}`)
    await w.store('t', (store) => {
      expect([store.get('a'), store.get('z')]).toEqual([{ key: 'a' }, { key: 'z' }])
      expect(store.keyspace(null, keyCodec('utf8'), STORED_VALUES).get('hush')).toEqual({
        format: 3,
        bytes: future,
        length: 6,
      })
    })
  },
)

test('export says so when the name of its file promises another format', async () => {
  const w = keyedWorkspace()
  await w.store('s', (store) => store.put('a', 1))
  for (const name of ['out.csv', 'out.jsonl.gz']) {
    expect(await w.run(`export s ${name}`)).toMatchObject({ status: 0, stderr: expect.stringContaining('JSON Lines') })
    expect(w.bytes(name).toString()).toBe('{"key":"a","value":1}\n')
  }
  expect(await w.run('export s out.NDJSON')).toMatchObject({ status: 0, stderr: '' })
})
