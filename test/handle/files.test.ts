import fs from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import {
  CHEAP,
  codeOf,
  create,
  expectFilled,
  failure,
  fill,
  hashOf,
  marked,
  MEDIA,
  PAGE,
  store,
  temporaryPath,
  volume,
} from '../support/store.js'

async function filled(options = {}) {
  const path = temporaryPath(options.medium)
  const db = await store(path, options)
  fill(db, 30, 3000)
  await db.close()
  return path
}

test.each([{ engine: 'node' }, { engine: 'noble' }, ...MEDIA.map((medium) => ({ medium }))])(
  '%o shares the format',
  async (options) => {
    const path = await filled(options)
    for (const [round, using] of [{}, options].entries()) {
      const db = await store(path, using)
      expect(db.stats()).toMatchObject(using)
      expectFilled(db, 30, 3000, round)
      fill(db, 30, 3000, round + 1)
      await db.compact()
      expect((await db.verify()).ok).toBe(true)
      await db.close()
    }
  },
)

test('a zero-length file becomes a store, unless creating is forbidden', async () => {
  const path = temporaryPath()
  fs.writeFileSync(path, '')
  for (const options of [{ create: false }, { readOnly: true }]) {
    await expect(store(path, options)).rejects.toMatchObject(failure('NOT_FOUND'))
  }
  expect([...(await store(path)).range()]).toEqual([])
})

test('a failed open says why, and leaves the file as it was', async () => {
  const [truncated, foreign, ofVolume, whole] = [await filled(), temporaryPath(), temporaryPath(), await filled()]
  fs.truncateSync(truncated, fs.statSync(truncated).size - PAGE)
  fs.writeFileSync(foreign, marked(3 * PAGE))
  await (await volume(ofVolume, { size: 1 })).close()
  const cases = [
    [truncated, 'CORRUPT'],
    [foreign, 'UNKNOWN_FORMAT'],
    [ofVolume, 'UNKNOWN_FORMAT'],
    [await create(marked(PAGE)), 'UNKNOWN_FORMAT'],
    [whole, 'WRONG_KEY', { passphrase: 'wrong', kdf: CHEAP }],
  ]
  for (const [path, code, options] of cases) {
    const before = hashOf(path)
    await expect(store(path, options)).rejects.toMatchObject(failure(code))
    expect(hashOf(path)).toBe(before)
  }
  await expect(store(dirname(whole))).rejects.toMatchObject(failure('UNKNOWN_FORMAT', 'directory'))
  await expect(store(join(dirname(whole), 'missing', 'store'))).rejects.toMatchObject(failure('NOT_FOUND'))
})

test('two paths to one file share its lock', async () => {
  const path = await filled()
  fs.linkSync(path, `${path}.hard`)
  fs.symlinkSync(path, `${path}.soft`)
  const db = await store(path)
  for (const other of [path, `${path}.hard`, `${path}.soft`])
    await expect(store(other)).rejects.toMatchObject(failure('LOCKED'))
  await db.close()
  expectFilled(await store(`${path}.soft`), 30, 3000)
})

test('readers share a file and never write it', async () => {
  const path = await filled()
  const before = hashOf(path)
  const [db, other] = [await store(path, { readOnly: true }), await store(path, { readOnly: true, durability: 'lazy' })]
  const calls = [
    () => db.put('a', 1),
    () => db.delete('a'),
    () => db.clear(),
    () => db.setRules({}),
    () => db.snapshots.create('a'),
  ]
  for (const call of calls) expect(codeOf(() => db.transaction(call))).toBe('READ_ONLY')
  for (const job of [db.compact(), db.keys.rotate()]) await expect(job).rejects.toMatchObject(failure('READ_ONLY'))
  expectFilled(other, 30, 3000)
  await Promise.all([other.flush(), other.verify(), other.backup(temporaryPath()), other.close(), db.close()])
  expect(hashOf(path)).toBe(before)
})
