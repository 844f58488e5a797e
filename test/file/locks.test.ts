import fs from 'node:fs'
import { expect, test } from 'vitest'
import { inChild, runChild } from '../support/jobs.js'
import { create, failure, marked, open, PAGE } from '../support/region.js'

test('one writer or many readers, by any path to the file', async () => {
  const path = await create(marked(PAGE))
  fs.symlinkSync(path, `${path}.soft`)
  fs.linkSync(path, `${path}.hard`)
  const paths = [path, `${path}.soft`, `${path}.hard`]
  const writer = await open(path)
  // Closing any descriptor of a file would end a POSIX record lock.
  fs.readFileSync(path)
  for (const other of paths) {
    for (const readOnly of [false, true])
      await expect(open(other, { readOnly })).rejects.toMatchObject(failure('LOCKED'))
  }
  await writer.close()
  for (const reader of await Promise.all(paths.map((other) => open(other, { readOnly: true })))) {
    await expect(open(path)).rejects.toMatchObject(failure('LOCKED'))
    await reader.close()
  }
  expect((await open(path)).size).toBe(PAGE)
})

test('of several opens that race to create a file, one wins and keeps it', async () => {
  const path = `${await create(marked(1))}.new`
  const results = await Promise.allSettled([1, 2, 3].map((size) => open(path, { size })))
  expect(results.map(({ value, reason }) => value?.size ?? reason.code)).toEqual([1, 'LOCKED', 'LOCKED'])
  expect(fs.existsSync(path)).toBe(true)
})

test.each([false, true])('another process is refused, with withoutAddon %s', async (withoutAddon) => {
  const [written, read] = [await create(marked(PAGE)), await create(marked(PAGE))]
  await open(written)
  await open(read, { readOnly: true })
  const job = async ({ openRegion, KEY, paths }) => {
    const attempt = (path, readOnly) =>
      openRegion(path, { key: KEY, readOnly }).then(
        (region) => region.stats().engine,
        ({ code }) => code,
      )
    return Promise.all(paths.flatMap((path) => [attempt(path, false), attempt(path, true)]))
  }
  const results = await runChild(job, { paths: [written, read], withoutAddon })
  expect(results).toEqual(['LOCKED', 'LOCKED', 'LOCKED', withoutAddon ? 'node' : 'native'])
})

test.each([false, true])('a killed holder leaves no lock, with withoutAddon %s', async (withoutAddon) => {
  const path = await create(marked(PAGE))
  const job = async ({ openRegion, KEY, hang, path, send }) => {
    send((await openRegion(path, { key: KEY })).size)
    hang()
  }
  const holder = inChild(job, { path, withoutAddon })
  await holder.until((messages) => messages.length > 0)
  for (const readOnly of [false, true]) await expect(open(path, { readOnly })).rejects.toMatchObject(failure('LOCKED'))
  await holder.kill()
  expect((await open(path)).recovery.crashed).toBe(true)
})
