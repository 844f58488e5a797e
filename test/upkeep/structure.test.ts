// These pages are authentic, so they stand for a bug, bad memory or another implementation.
import { expect, test } from 'vitest'
import { pageAt, VERSIONED } from '../../src/pagemap/entry.js'
import { makeLink, rekeyed } from '../../src/store/btree/links.js'
import { BRANCH, cellsOf, childAt, LEAF, writeNode } from '../../src/store/btree/node.js'
import { treeAt } from '../../src/store/btree/tree.js'
import { namesIn, OWN_KEYS } from '../../src/store/collections.js'
import {
  changePages,
  kept,
  mergedPages,
  newMedium,
  numbered,
  openInside,
  PAGE,
  pattern,
  store,
} from '../support/store.js'

async function filled() {
  const medium = newMedium()
  const { handle: db, manager } = await openInside(medium)
  kept(db).transaction(() => {
    for (let index = 0; index < 24; index++) db.put(Buffer.from(numbered(index)), pattern(900, index))
    for (const name of ['a', 'b']) db.collection('long').put(Buffer.from(name), pattern(5000, 0))
    db.collection('other').put(Buffer.from('a'), pattern(1, 0))
  })
  return { db, manager, medium }
}

const LONG = treeAt(VERSIONED, 2)

function editNode(pages, tree, page, change) {
  const at = pages.edit(tree.nodes, page)
  const cells = cellsOf(Uint8Array.from(pages.frames.bytes.subarray(at, at + PAGE)))
  change(cells)
  writeNode(pages.frames.bytes, at, pages.frames.bytes[at], cells)
}

function leaf(pages, index) {
  const root = pages.read(OWN_KEYS.nodes, 0)
  return childAt(pages.frames.bytes, root, index)
}

function putNode(pages, tree, page, type, cells) {
  const at = pages.edit(tree.nodes, page, true)
  writeNode(pages.frames.bytes, at, type, cells)
}

const poke = (pages, page, offset) => pages.frames.bytes[pages.edit(OWN_KEYS.nodes, page) + offset]++

const FLAWS = {
  'keys out of order': (pages) => editNode(pages, OWN_KEYS, leaf(pages, 1), (cells) => cells.reverse()),
  'a key twice': (pages) => editNode(pages, OWN_KEYS, leaf(pages, 1), (cells) => (cells[1] = cells[0])),
  'a key below its bounds': (pages) => editNode(pages, OWN_KEYS, leaf(pages, 1), (cells) => cells[0][4]--),
  'a key above its bounds': (pages) => editNode(pages, OWN_KEYS, leaf(pages, 1), (cells) => cells[3][4]++),
  'a wrong separator': (pages) =>
    editNode(pages, OWN_KEYS, 0, (cells) => (cells[1] = rekeyed(cells[1], Buffer.from(numbered(2))))),
  'a wrong count of cells': (pages) => poke(pages, leaf(pages, 1), 2),
  'a wrong count of bytes': (pages) => poke(pages, leaf(pages, 1), 6),
  'a wrong type': (pages) => poke(pages, leaf(pages, 1), 0),
  'a missing leaf': (pages) => pages.discard(OWN_KEYS.nodes, leaf(pages, 1)),
  'a leaf with no parent': (pages) => editNode(pages, OWN_KEYS, 0, (cells) => cells.pop()),
  'a cycle': (pages) => editNode(pages, OWN_KEYS, 0, (cells) => cells.push(makeLink(Buffer.from('z'), 0))),
  'leaves at two depths'(pages) {
    putNode(pages, OWN_KEYS, 100, BRANCH, [makeLink(Buffer.alloc(0), leaf(pages, 1))])
    editNode(pages, OWN_KEYS, 0, (cells) => cells[1].set([100], cells[1].length - 6))
  },
  'two values in the same pages': (pages) => editNode(pages, LONG, 0, ([a, b]) => b.set(a.subarray(5), 5)),
  'a value with a missing page': (pages) => pages.discard(LONG.values, 2),
  'a value with no key': (pages) => editNode(pages, LONG, 0, (cells) => cells.pop()),
  'two names for one tree': (pages) => editNode(pages, namesIn(VERSIONED), 0, (cells) => cells[2][9]--),
  'a tree whose number will be given out again': (pages) =>
    editNode(pages, namesIn(VERSIONED), 0, (cells) => cells[0][4]--),
  'a tree with no name': (pages) => putNode(pages, treeAt(VERSIONED, 9), 0, LEAF, [makeLink(Buffer.of(1), 0)]),
  'two maps with the same pages': (pages) =>
    pages.setTops((topOf) => [[treeAt(VERSIONED, 3).nodes, topOf(OWN_KEYS.nodes)]]),
}

test.each(Object.keys(FLAWS))(
  'verify finds %s, in the live state, a snapshot and the base of an overlay',
  async (flaw) => {
    const { db, manager, medium } = await filled()
    db.snapshots.create('whole')
    expect(await db.verify()).toEqual({ ok: true, damaged: [] })
    changePages(manager, FLAWS[flaw])
    const { ok, damaged } = await db.verify()
    expect([ok, [...new Set(damaged.map(({ part }) => part))]]).toEqual([false, ['structure']])
    const inBase = (await (await db.overlay()).verify()).damaged
    expect(new Set(inBase.map(({ page, inBase }) => inBase && page))).toEqual(new Set(damaged.map(({ page }) => page)))

    // A page that nothing leads to is found only where every leaf is read, and a snapshot's shared leaves are not.
    if (flaw.match(/no (parent|key|name)/)) return
    db.snapshots.create('flawed')
    db.snapshots.revert('whole')
    await db.close()
    const inSnapshot = (await (await store(medium, { readOnly: true })).verify()).damaged
    expect(inSnapshot[0]).toMatchObject({ part: 'structure', snapshot: 'flawed' })
  },
)

test('verify names the keys under a flawed node', async () => {
  const { db, manager } = await filled()
  changePages(manager, FLAWS['keys out of order'])
  const lost = [{ collection: null, gte: Buffer.from(numbered(4)), lt: Buffer.from(numbered(8)) }]
  expect((await db.verify()).damaged).toEqual([{ page: expect.any(Number), part: 'structure', lost }])
})

test('verify finds a page that is in use and free', async () => {
  const { db, manager } = await filled()
  const page = pageAt(mergedPages(manager).topOf(LONG.values), 0)
  manager.pages.space.free.add(page)
  const { damaged } = await db.verify()
  manager.pages.space.free.delete(page)
  expect(damaged).toMatchObject([{ page, part: 'structure', lost: [{ collection: 'long' }, { collection: 'long' }] }])
})

test('verify finds a page of a snapshot that the live state has taken over', async () => {
  const { handle: disk, manager } = await openInside(newMedium(), { size: PAGE })
  kept(disk).write(0, pattern(PAGE, 1))
  const { page } = mergedPages(manager).locate(0, 0)
  disk.snapshots.create('old')
  disk.write(0, Buffer.alloc(PAGE))
  manager.saveAll()
  manager.pages.space.free.add(page)
  disk.write(0, pattern(PAGE, 2))
  manager.pages.space.packed(() => manager.mergeAll())
  expect((await disk.verify()).damaged).toEqual([
    { page, part: 'data', snapshot: 'old', lost: [{ offset: 0, length: PAGE }] },
  ])
})
