// Commands on stores, volumes and overlays whose commits are still in the log, and repacking.
import { expect, test } from 'vitest'
import { openStore, openVolume } from '../../src/index.js'
import { edit, fill, numbered, openInside, pattern } from '../support/store.js'
import { keyedWorkspace, MAIN, MARKER } from './support.js'

const json = async (w, line) => JSON.parse(await w.ok(`${line} --json`))

test('compact says why it did not repack, and --repack does', async () => {
  const w = keyedWorkspace()
  await w.store('s', (store) => fill(store, 10_000, 200))
  const keysLeft = await w.store('s', (store) => {
    // A merge fills neighbouring leaves by itself, so these gaps lie several leaves apart.
    store.transaction(() => {
      for (let index = 0; index < 10_000; index++) if (index % 72 < 8) store.delete(numbered(index))
    })
    store.snapshots.create('kept')
    return [...store.rangeKeys()]
  })
  expect(await w.ok('compact s')).toMatch(/not repacked, since the snapshots.*--repack/)
  await w.store('s', (store) => store.snapshots.delete('kept'))
  await w.ok('put s a b --overlay o')
  expect(await w.ok('compact s')).toMatch(/not repacked, since an overlay.*--repack/)
  expect(await w.ok('get s a --overlay o')).toBe('b')
  expect((await w.run('compact s --overlay o --repack')).status).toBe(2)

  const { beforeBytes, afterBytes, notRepacked } = await json(w, 'compact s --repack')
  expect(notRepacked).toBeUndefined()
  expect(afterBytes).toBeLessThan(beforeBytes - 100_000)
  expect(await w.store('s', (store) => [...store.rangeKeys()])).toEqual(keysLeft)
})

/** Leaves the store `s` as a kill would, with ten commits in its log. Returns the log's first page. */
async function crashStore(w) {
  const { handle, manager } = await openInside(w.path('live'), { key: w.key })
  for (let index = 0; index < 10; index++) handle.put(Buffer.from(numbered(index)), pattern(1000, index))
  w.put('s', w.bytes('live'))
  const [{ first }] = manager.pages.roots.durable.log.segments
  await handle.close()
  return first
}

test('commands that read see the log and leave it, and recover and import keep it', async () => {
  const w = keyedWorkspace()
  await crashStore(w)
  const crashed = w.bytes('s')
  const withoutKey = async (line) =>
    JSON.parse((await w.launch(process.execPath, [MAIN, ...line.split(' ')]).done).stdout)
  expect(await withoutKey('info s --json')).toMatchObject({ content: 'store', formatVersion: 2, state: 'crashed' })
  expect(await withoutKey('inspect s --json')).toMatchObject({ state: 'crashed', bitmap: { clearPages: 0 } })
  expect(await json(w, 'verify s')).toMatchObject({ ok: true, commit: 10 })
  expect(await json(w, 'salvage s rest')).toMatchObject({ keysCopied: 10, pagesLost: 0 })
  expect(w.bytes('s').equals(crashed)).toBe(true)

  w.put('t', crashed)
  await w.ok('import t', { input: '{"key":"new","value":1}' })
  expect(await w.ok('recover s')).toContain('kept everything up to commit 10')
  const summary = (store) => [store.recovery.crashed, [...store.rangeKeys()].length]
  expect(await w.store('s', summary)).toEqual([false, 10])
  expect(await w.store('t', summary)).toEqual([false, 11])
})

test('verify names a damaged log, and salvage copies the commits around the damage', async () => {
  const w = keyedWorkspace()
  const page = (await crashStore(w)) + 1
  edit(w.path('s'), (bytes, layout) => (bytes[layout.pageOffset(page) + 2000] ^= 1))
  const { status, stderr } = await w.run('verify s')
  expect([status, stderr]).toEqual([
    4,
    expect.stringMatching(`log of recent commits is damaged at page ${page}.*salvage`),
  ])
  expect(await w.ok('salvage s rest')).toMatch(/Copied 9 keys.*\nLost 1 page of .*recent commits/)
  expect(await w.store('rest', (store) => store.has(numbered(9)))).toBe(true)
})

const KINDS = {
  store: {
    open: (path, key) => openStore(path, { key }),
    fill: (store) => fill(store, 500, 100),
    change(store) {
      store.put(numbered(7), MARKER)
      store.delete(numbered(300))
      store.collection('new').put('key', MARKER)
    },
    read: (store) => [[...store.range()], [...store.collection('new').range()]],
  },
  volume: {
    open: (path, key) => openVolume(path, { key, size: 65536 }),
    fill: (volume) => volume.write(0, pattern(40_000, 1)),
    change: (volume) => [100, 8190, 60_000].forEach((offset) => volume.write(offset, Buffer.from(MARKER))),
    read: (volume) => volume.read(0, 65536).toString('hex'),
  },
}

test.each(Object.keys(KINDS).flatMap((kind) => ['recover', 'key rotate'].map((command) => [kind, command])))(
  'the crashed overlay of a %s keeps its commits through %s without its base',
  async (kind, command) => {
    const w = keyedWorkspace()
    const { open, fill, change, read } = KINDS[kind]
    const base = await open(w.path('base'), w.key)
    fill(base)
    const live = await base.overlay({ path: w.path('live') })
    change(live)
    w.put('o', w.bytes('live'))

    await w.ok(`${command} o`)
    expect(w.bytes('o').includes(MARKER)).toBe(false)
    for (const readOnly of [true, false, true]) {
      const overlay = await base.overlay({ path: w.path('o'), key: w.key, readOnly })
      expect([overlay.recovery.crashed, read(overlay)]).toEqual([false, read(live)])
      expect(await overlay.verify()).toEqual({ ok: true, damaged: [] })
      await overlay.close()
    }
    await base.close()
  },
)
