import { expect, test } from 'vitest'
import { keyedWorkspace } from './support.js'

test('snapshots are read, compared, reverted to and deleted, under an admin secret', async () => {
  const w = keyedWorkspace()
  const env = { PAGESEAL_ADMIN_PASSPHRASE: 'boss' }
  await w.store('s', (store) => store.put('a', 'old'))
  await w.ok('snapshot create s one')
  await w.store('s', (store) => store.put('a', 'new'))
  expect(await w.ok('get s a --snapshot one')).toBe('old')
  expect((await w.run('put s a x --snapshot one')).status).toBe(2)
  expect(await w.ok('snapshot diff s one')).toBe('changed "a"\n')
  await w.ok('rules admin s', { env: { PAGESEAL_NEW_ADMIN_PASSPHRASE: 'boss' } })
  expect(await w.run('snapshot delete s one')).toMatchObject({
    status: 13,
    stderr: expect.stringContaining('--admin-key-file'),
  })
  w.put('admin', 'boss')
  await w.ok('snapshot revert s one --admin-key-file admin')
  await w.ok('snapshot auto s --every 1h --keep 3', { env })
  await w.ok('snapshot delete s one', { env })
  expect(JSON.parse(await w.ok('snapshot list s --json')).snapshots).toMatchObject([{ automatic: true }])
  expect(await w.store('s', (store) => [store.get('a'), store.snapshots.checkpoints])).toEqual([
    'old',
    { intervalMs: 3_600_000, keepCount: 3 },
  ])
})

test('a rule is listed, and stops an import as a whole', async () => {
  const w = keyedWorkspace()
  await w.ok('create s')
  await w.ok('rules set s -c log --access append-only --versioned no')
  expect(await w.ok('rules list s')).toMatch(/collection "log" +append-only, unversioned/)
  const input = '{"key":"a","value":1}\n{"key":"a","value":2}\n'
  expect(await w.run('import s -c log', { input })).toMatchObject({
    status: 13,
    stderr: expect.stringMatching(/Line 2.*pageseal rules set/),
  })
  expect(await w.store('s', (store) => store.collections())).toEqual([])
})

test('an overlay leaves its base alone, and is saved, reset, given a new key and merged', async () => {
  const w = keyedWorkspace()
  await w.store('s', (store) => store.put('a', 'base'))
  const base = w.bytes('s')
  await w.ok('put s b draft --overlay o')
  await w.ok('backup s saved --overlay o')
  expect(await w.store('saved', (store) => [...store.rangeKeys()])).toEqual(['a', 'b'])
  await w.ok('overlay reset s o')
  await w.ok('import s --overlay o --format json', { input: '{"c":1}' })
  await w.ok('key rotate o')
  expect(await w.ok('list s --overlay o')).toBe('a\nc\n')
  expect((await w.run('list o')).stderr).toContain('--overlay')
  expect(w.bytes('s').equals(base)).toBe(true)
  await w.ok('overlay merge s o')
  expect(await w.store('s', (store) => [...store.rangeKeys()])).toEqual(['a', 'c'])
})

test('a volume takes a write whole or not at all', async () => {
  const w = keyedWorkspace()
  await w.ok('create v --type volume --size 1M')
  await w.ok('write v --offset 2', { input: 'abc' })
  expect(await w.run('write v', { input: 'x'.repeat(1_100_000) })).toMatchObject({
    status: 15,
    stderr: expect.stringContaining('Nothing was written'),
  })
  await w.ok('rules set v --offset 512k --access read-only')
  expect((await w.run('write v', { input: 'x'.repeat(600_000) })).status).toBe(13)
  expect(await w.ok('read v --length 6')).toBe('\0\0abc\0')
  expect(await w.ok('recover v')).toContain('closed cleanly')
})
