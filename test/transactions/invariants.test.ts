// The first tests plant a bug in an open store. The engine must notice it before it writes what would rest on it.
import { describe, expect, test, vi } from 'vitest'
import { directoryIn, pageAt, VERSIONED } from '../../src/pagemap/entry.js'
import {
  codeOf,
  DURABILITIES,
  expectFilled,
  failure,
  kept,
  newMedium,
  numbered,
  openInside,
  pattern,
  store,
  TINY,
} from '../support/store.js'

const KEY = Buffer.from('key')
const put = (db) => db.put(KEY, pattern(10, 2))
const writeRoot = (db) => db.snapshots.delete('old')
const close = (db) => db.close()

/** Makes a page count as free just before the next root, so that no other write takes it first. */
function freeBeforeRoot({ pages: { roots, space } }, choose) {
  const commit = roots.commit.bind(roots)
  roots.commit = (root) => {
    space.free.add(choose(roots.durable))
    commit(root)
  }
}

/** Each has the invariant, the bug, how to plant it, and the call that must notice. */
const BUGS = [
  [
    'C1',
    'a page of the durable root is free',
    (manager) => freeBeforeRoot(manager, ({ state }) => pageAt(directoryIn(state, VERSIONED), 0)),
    writeRoot,
  ],
  [
    'C1',
    'a page of the log is free',
    (manager) => freeBeforeRoot(manager, ({ log }) => log.segments[0].first),
    writeRoot,
  ],
  [
    'C4',
    'a close leaves a root in doubt',
    ({ pages: { roots } }) => (roots.commit = () => roots.doubtful.push(roots.durable)),
    close,
  ],
  [
    'C5',
    'a root in doubt is not written again',
    ({ pages: { roots }, committer }) => {
      roots.doubtful.push(roots.durable)
      committer.saveProgress = () => {}
    },
    put,
  ],
  [
    'L1',
    'a record would pass the last segment',
    ({ log }) => Object.assign(log, { limit: 0, hasRoomFor: () => true }),
    put,
  ],
  ['L1', 'a record would overwrite a durable one', ({ log }) => (log.tail = { position: 0, link: 0 }), put],
  ['L1', 'a close would drop a log that is not merged', ({ merger }) => (merger.mergeAll = () => {}), close],
]

test.each(BUGS)('%s ends the handle if %s, and the last commit stays', async (name, _, plant, use) => {
  const medium = newMedium()
  const { handle, manager } = await openInside(medium)
  kept(handle).put(KEY, pattern(10, 0))
  handle.snapshots.create('old')
  handle.put(KEY, pattern(10, 1))
  const { layout } = manager.vault
  const [segment] = manager.pages.roots.durable.log.segments
  const superblocksRootsAndLog = () =>
    Buffer.concat([
      medium.load(layout.progressOffset(0) - 8192, 8192),
      medium.load(layout.pageOffset(0), 4 * layout.recordBytes),
      medium.load(layout.pageOffset(segment.first), segment.count * layout.recordBytes),
    ])
  const before = superblocksRootsAndLog()
  plant(manager)
  await expect(async () => use(handle)).rejects.toMatchObject(failure('IO', `Invariant ${name}`))
  expect(codeOf(() => handle.get(KEY))).toBe(use === close ? 'CLOSED' : 'IO')
  await handle.close().catch(() => {})
  expect(superblocksRootsAndLog().equals(before)).toBe(true)
  expect((await store(medium)).get('key')).toEqual(pattern(10, 1))
})

/** Does what the exit hook does, in the place of the call of a method that follows `after` others. */
function exitAt(manager, medium, object, method, after = 0) {
  const original = object[method].bind(object)
  const exit = { medium: undefined }
  const spy = vi.spyOn(object, method).mockImplementation((...list) => {
    if (after-- > 0) return original(...list)
    spy.mockRestore()
    manager.abort()
    manager.finish()
    exit.medium = medium.restart()
    throw new Error('exited')
  })
  return exit
}

describe.each(DURABILITIES)('an exit breaks none, and keeps the %s commits before it', (durability) => {
  const COMMITS = {
    'before a record is appended': [({ log }) => [log, 'append'], (db) => db.put(Buffer.from('never'), KEY)],
    'before a root is written': [({ pages }) => [pages.roots, 'commit'], (db) => db.snapshots.create('never')],
    'while a transaction is merged': [
      ({ pages }) => [pages.workingSet, 'writeOut', 2],
      (db) => db.transaction(() => [...'0123456789'].forEach((key) => db.put(Buffer.from(key), pattern(30_000, 0)))),
    ],
  }

  test.each(Object.keys(COMMITS))('%s', async (name) => {
    const medium = newMedium()
    const { handle, manager } = await openInside(medium, { durability, ...TINY })
    kept(handle).put(KEY, pattern(10, 1))
    const [place, commit] = COMMITS[name]
    const exit = exitAt(manager, medium, ...place(manager))
    expect(() => commit(handle)).toThrow('exited')
    const db = await store(exit.medium)
    expect([db.recovery.crashed, [...db.range()], db.snapshots.list()]).toEqual([false, [['key', pattern(10, 1)]], []])
    expect((await db.verify()).ok).toBe(true)
  })

  test.each([
    ['edit', 1],
    ['edit', 15],
    ['writeOut', 0],
    ['writeOut', 3],
  ])('in a step of a merge, at %s number %d', async (method, after) => {
    const medium = newMedium()
    const { handle, manager } = await openInside(medium, { durability, ...TINY })
    kept(handle)
    const exit = exitAt(manager, medium, manager.pages.workingSet, method, after)
    let count = 0
    const write = () => {
      for (; count < 1000; count++) handle.put(Buffer.from(numbered(count)), pattern(900, count))
    }
    expect(write).toThrow('exited')
    const db = await store(exit.medium)
    expectFilled(db, count, 900)
    expect([db.recovery.crashed, (await db.verify()).ok]).toEqual([false, true])
  })
})
