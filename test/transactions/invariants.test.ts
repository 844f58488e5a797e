// Each test plants a bug in an open store. The engine must notice it before it writes the root that would rest on it.
import { expect, test, vi } from 'vitest'
import { directoryIn, EMPTY_STATE, pageAt, VERSIONED } from '../../src/pagemap/entry.js'
import { codeOf, failure, kept, newMedium, openInside, pattern, store } from '../support/store.js'

const KEY = Buffer.from('key')
const write = (db) => db.put(KEY, pattern(10, 2))
const close = (db) => db.close()

const BUGS = {
  C1: [({ committer, space }) => space.free.add(pageAt(directoryIn(committer.durable.state, VERSIONED), 0)), write],
  C2: [
    ({ committer }) =>
      committer.attempts.push(...[true, false].map((isWritten) => ({ root: committer.durable, isWritten }))),
    write,
  ],
  C3: [({ workingSet }) => (workingSet.written = EMPTY_STATE), close],
  C4: [({ committer }) => (committer.commitNow = () => {}), close],
  C5: [
    ({ committer }) =>
      committer.attempts.push({ scope: 'ended', root: { ...committer.durable, commit: 99 }, isWritten: false }),
    write,
  ],
}

test.each(Object.keys(BUGS))('a broken %s ends the handle, and the last commit stays', async (name) => {
  const medium = newMedium()
  const { handle, manager } = await openInside(medium)
  kept(handle).put(KEY, pattern(10, 1))
  handle.snapshots.create('folds the pending entries')
  const { layout } = manager.vault
  const superblocksAndRoots = () => [
    medium.load(layout.progressOffset(0) - 8192, 8192),
    medium.load(layout.pageOffset(0), 4 * 4160),
  ]
  const before = superblocksAndRoots()
  const [plant, use] = BUGS[name]
  plant(manager)
  await expect(async () => use(handle)).rejects.toMatchObject(failure('IO', `Invariant ${name}`))
  expect(codeOf(() => handle.get(KEY))).toBe(use === close ? 'CLOSED' : 'IO')
  await handle.close().catch(() => {})
  expect(superblocksAndRoots()).toEqual(before)
  expect((await store(medium)).get('key')).toEqual(pattern(10, 1))
})

test('an exit in the middle of a commit breaks none, and keeps the lazy commits before it', async () => {
  const medium = newMedium()
  const { handle, manager } = await openInside(medium, { durability: 'lazy' })
  kept(handle).put(KEY, pattern(10, 1))
  const { pages } = manager.vault
  let afterExit
  // What the exit hook does, just before the root is written.
  vi.spyOn(pages, 'write').mockImplementationOnce(() => {
    manager.abort()
    manager.finish()
    afterExit = medium.restart()
    throw new Error('exited')
  })
  expect(() => handle.snapshots.create('never')).toThrow('exited')
  const db = await store(afterExit)
  expect([db.recovery.crashed, db.get('key'), db.snapshots.list()]).toEqual([false, pattern(10, 1), []])
})
