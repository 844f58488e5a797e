import { expect, test } from 'vitest'
import { inChild, runChild } from '../support/jobs.js'
import {
  CHEAP,
  codeOf,
  expectFilled,
  failure,
  fill,
  hashOf,
  newMedium,
  numbered,
  store,
  temporaryPath,
} from '../support/store.js'

async function template() {
  const path = temporaryPath()
  const db = await store(path)
  db.put('base', 1)
  await db.close()
  return path
}

test('changes in memory vanish at close, those in a file stay until a reset, and the base is never written', async () => {
  const [path, layer] = [await template(), temporaryPath()]
  const before = hashOf(path)
  const base = await store(path, { readOnly: true })
  for (const options of [{}, { path: layer }]) {
    const overlay = await base.overlay(options)
    overlay.delete('base')
    fill(overlay, 300, 3000)
    expect(codeOf(() => overlay.merge())).toBe('READ_ONLY')
    await overlay.close()
  }
  expect([...(await base.overlay()).range()]).toEqual([['base', 1]])
  const overlay = await base.overlay({ path: layer })
  expectFilled(overlay, 300, 3000)
  overlay.reset()
  expect([[...overlay.range()], overlay.stats().pagesWritten]).toEqual([[['base', 1]], 0])
  await base.close()
  expect([codeOf(() => overlay.get('base')), hashOf(path)]).toEqual(['CLOSED', before])
})

test('several processes keep overlays on one base, which no writer can open meanwhile', async () => {
  const path = await template()
  const before = hashOf(path)
  const job = async ({ openStore, KEY, path, name, send, hang }) => {
    const overlay = await (await openStore(path, { key: KEY, readOnly: true })).overlay({ path: `${path}.${name}` })
    overlay.put('name', name)
    send('written')
    hang()
  }
  const children = ['a', 'b'].map((name) => inChild(job, { path, name }))
  for (const child of children) await child.until((messages) => messages.length > 0)
  await expect(store(path)).rejects.toMatchObject(failure('LOCKED'))
  const base = await store(path, { readOnly: true })
  await expect(base.overlay({ path: `${path}.a` })).rejects.toMatchObject(failure('LOCKED'))
  for (const child of children) await child.kill()
  for (const name of ['a', 'b']) {
    expect(Object.fromEntries((await base.overlay({ path: `${path}.${name}` })).range())).toEqual({ base: 1, name })
  }
  expect(hashOf(path)).toBe(before)
})

test('an overlay file fits its base through upkeep, and no other or changed one', async () => {
  const [base, path, copy] = [await store(await template()), temporaryPath(), newMedium()]
  const overlay = await base.overlay({ path })
  overlay.put('own', 2)
  await overlay.close()
  base.snapshots.create('then')
  await base.compact()
  await base.keys.rotate()
  await base.backup(copy)
  const expectToFit = async (handle) => {
    await using again = await handle.overlay({ path })
    expect(Object.fromEntries(again.range())).toEqual({ base: 1, own: 2 })
  }
  await expectToFit(base)
  await expectToFit(await store(copy))
  base.put('base', 3)
  await expectToFit(base.snapshots.open('then'))
  const before = hashOf(path)
  for (const wrong of [base, await store(await template())]) {
    await expect(wrong.overlay({ path })).rejects.toMatchObject(failure('UNKNOWN_FORMAT', 'base'))
  }
  await expect(store(path)).rejects.toMatchObject(failure('UNKNOWN_FORMAT', 'overlay'))
  expect(hashOf(path)).toBe(before)
})

test('an overlay file may have a secret of its own', async () => {
  const [base, path] = [await store(), newMedium()]
  await (await base.overlay({ path, passphrase: 'own', kdf: CHEAP })).close()
  await expect(base.overlay({ path })).rejects.toMatchObject(failure('WRONG_KEY'))
  expect((await base.overlay({ path, passphrase: 'own' })).commit).toBe(0)
})

test('a merge is one commit, and needs an unchanged base', async () => {
  const base = await store()
  const [first, second] = [await base.overlay(), await base.overlay()]
  fill(first, 50, 3000)
  second.put('late', 1)
  first.merge()
  expect([base.commit, codeOf(() => second.merge())]).toEqual([1, 'PROTECTED'])
  expectFilled(base, 50, 3000)
  expect([...second.range()]).toEqual([['late', 1]])
})

test('an overlay that is opened while its file closes is closed too', async () => {
  const [base, path] = [await store(), temporaryPath()]
  base.snapshots.create('a')
  const view = base.snapshots.open('a')
  const closed = base.close()
  const overlay = await view.overlay({ path })
  await closed
  expect(codeOf(() => overlay.get('key'))).toBe('CLOSED')
  // Any other answer would mean that the file is still locked.
  await expect(store(path)).rejects.toMatchObject(failure('UNKNOWN_FORMAT'))
})

test('an overlay that is never closed keeps its lazy commits at exit', async () => {
  const path = await template()
  const job = async ({ openStore, KEY, path }) => {
    const overlay = await (await openStore(path, { key: KEY })).overlay({ path: `${path}.layer`, durability: 'lazy' })
    overlay.put('own', 2)
  }
  await runChild(job, { path })
  const overlay = await (await store(path)).overlay({ path: `${path}.layer` })
  expect([overlay.get('own'), overlay.recovery.crashed]).toEqual([2, false])
})

test('an overlay file on a lazy base still opens after a kill', async () => {
  const [disk, layer] = [newMedium(), newMedium()]
  const base = await store(disk, { durability: 'lazy' })
  base.put('base', 1)
  ;(await base.overlay({ path: layer })).put('own', 2)
  const overlay = await (await store(disk.restart())).overlay({ path: layer.restart() })
  expect(Object.fromEntries(overlay.range())).toEqual({ base: 1, own: 2 })
})

test("an overlay file that takes the base's secret takes its cost too", async () => {
  const [path, kdf] = [temporaryPath(), { type: 'pbkdf2', iterations: 4321, hash: 'sha512' }]
  const secret = { key: undefined, passphrase: 'base' }
  await (await store(path, { ...secret, kdf })).close()
  const overlay = await (await store(path, secret)).overlay({ path: temporaryPath() })
  expect(overlay.keys.list()).toMatchObject([{ kdf }])
})

test('an overlay is not merged into leaves other than those that it was made on', async () => {
  const medium = newMedium()
  const db = await store(medium)
  // The file grows beforehand: a superblock that cannot be written ends the handle.
  db.put('room', Buffer.alloc(2 ** 21))
  db.delete('room')
  await db.verify()
  fill(db, 400, 500)
  const makeRoom = medium.fail({ on: 'write', code: 'ENOSPC', repeat: true })
  const draft = await db.overlay()
  makeRoom()
  for (let index = 0; index < 200; index++) draft.delete(numbered(index))
  expect(() => draft.merge()).toThrow('The base has changed')
  expectFilled(db, 400, 500)
})
