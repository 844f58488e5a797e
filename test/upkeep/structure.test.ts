// These pages are authentic, so they stand for a bug, bad memory or another implementation.
import { expect, test } from 'vitest'
import { pageAt, VERSIONED } from '../../src/pagemap/entry.js'
import { FrozenView } from '../../src/pagemap/reader.js'
import { BRANCH, branchCell, cellsOf, childAt, LEAF, rekeyed, writeNode } from '../../src/store/btree/node.js'
import { treeAt } from '../../src/store/btree/tree.js'
import { namesIn, OWN_KEYS } from '../../src/store/collections.js'
import { kept, newMedium, numbered, openInside, PAGE, pattern, store } from '../support/store.js'

async function filled() {
  const medium = newMedium()
  const { handle: db, shadow } = await openInside(medium)
  kept(db).transaction(() => {
    for (let index = 0; index < 24; index++) db.put(Buffer.from(numbered(index)), pattern(900, index))
    for (const name of ['a', 'b']) db.collection('long').put(Buffer.from(name), pattern(5000, 0))
    db.collection('other').put(Buffer.from('a'), pattern(1, 0))
  })
  return { db, shadow, medium }
}

const LONG = treeAt(VERSIONED, 2)

function editNode({ workspace }, tree, page, change) {
  const at = workspace.edit(tree.nodes, page)
  const cells = cellsOf(workspace.frames.bytes, at, new Uint8Array(PAGE))
  change(cells)
  writeNode(workspace.frames.bytes, at, workspace.frames.bytes[at], cells)
}

function leaf({ workspace }, index) {
  const root = workspace.read(OWN_KEYS.nodes, 0)
  return childAt(workspace.frames.bytes, root, index)
}

function putNode({ workspace }, tree, page, type, cells) {
  const at = workspace.edit(tree.nodes, page, true)
  writeNode(workspace.frames.bytes, at, type, cells)
}

const poke = ({ workspace }, page, offset) => workspace.frames.bytes[workspace.edit(OWN_KEYS.nodes, page) + offset]++

const FLAWS = {
  'keys out of order': (shadow) => editNode(shadow, OWN_KEYS, leaf(shadow, 1), (cells) => cells.reverse()),
  'a key twice': (shadow) => editNode(shadow, OWN_KEYS, leaf(shadow, 1), (cells) => (cells[1] = cells[0])),
  'a key below its bounds': (shadow) => editNode(shadow, OWN_KEYS, leaf(shadow, 1), (cells) => cells[0][4]--),
  'a key above its bounds': (shadow) => editNode(shadow, OWN_KEYS, leaf(shadow, 1), (cells) => cells[3][4]++),
  'a wrong separator': (shadow) =>
    editNode(shadow, OWN_KEYS, 0, (cells) => (cells[1] = rekeyed(cells[1], Buffer.from(numbered(2))))),
  'a wrong count of cells': (shadow) => poke(shadow, leaf(shadow, 1), 2),
  'a wrong count of bytes': (shadow) => poke(shadow, leaf(shadow, 1), 6),
  'a wrong type': (shadow) => poke(shadow, leaf(shadow, 1), 0),
  'a missing leaf': (shadow) => shadow.workspace.discard(OWN_KEYS.nodes, leaf(shadow, 1)),
  'a leaf with no parent': (shadow) => editNode(shadow, OWN_KEYS, 0, (cells) => cells.pop()),
  'a cycle': (shadow) => editNode(shadow, OWN_KEYS, 0, (cells) => cells.push(branchCell(Buffer.from('z'), 0))),
  'leaves at two depths'(shadow) {
    putNode(shadow, OWN_KEYS, 100, BRANCH, [branchCell(Buffer.alloc(0), leaf(shadow, 1))])
    editNode(shadow, OWN_KEYS, 0, (cells) => cells[1].set([100], cells[1].length - 6))
  },
  'two values in the same pages': (shadow) => editNode(shadow, LONG, 0, ([a, b]) => b.set(a.subarray(5), 5)),
  'a value with a missing page': (shadow) => shadow.workspace.discard(LONG.values, 2),
  'a value with no key': (shadow) => editNode(shadow, LONG, 0, (cells) => cells.pop()),
  'two names for one tree': (shadow) => editNode(shadow, namesIn(VERSIONED), 0, (cells) => cells[2][9]--),
  'a tree whose number will be given out again': (shadow) =>
    editNode(shadow, namesIn(VERSIONED), 0, (cells) => cells[0][4]--),
  'a tree with no name': (shadow) => putNode(shadow, treeAt(VERSIONED, 9), 0, LEAF, [branchCell(Buffer.of(1), 0)]),
  'two maps with the same pages': (shadow) =>
    shadow.workspace.setTops((state) => [[treeAt(VERSIONED, 3).nodes, shadow.reader.topOf(state, OWN_KEYS.nodes)]]),
}

test.each(Object.keys(FLAWS))(
  'verify finds %s, in the live state, a snapshot and the base of an overlay',
  async (flaw) => {
    const { db, shadow, medium } = await filled()
    db.snapshots.create('whole')
    expect(await db.verify()).toEqual({ ok: true, damaged: [] })
    db.transaction(() => void FLAWS[flaw](shadow))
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
  const { db, shadow } = await filled()
  db.transaction(() => FLAWS['keys out of order'](shadow))
  const lost = [{ collection: null, gte: Buffer.from(numbered(4)), lt: Buffer.from(numbered(8)) }]
  expect((await db.verify()).damaged).toEqual([{ page: expect.any(Number), part: 'structure', lost }])
})

test('verify finds a page that is in use and free', async () => {
  const { db, shadow } = await filled()
  const page = pageAt(shadow.reader.topOf(shadow.freeze().state, LONG.values), 0)
  shadow.space.free.add(page)
  const { damaged } = await db.verify()
  shadow.space.free.delete(page)
  expect(damaged).toMatchObject([{ page, part: 'structure', lost: [{ collection: 'long' }, { collection: 'long' }] }])
})

test('verify finds a page of a snapshot that the live state has taken over', async () => {
  const { handle: disk, shadow } = await openInside(newMedium(), { size: PAGE })
  kept(disk).write(0, pattern(PAGE, 1))
  const { page } = new FrozenView(shadow.reader, shadow.freeze().state).locate(0, 0)
  disk.snapshots.create('old')
  disk.write(0, Buffer.alloc(PAGE))
  shadow.space.free.add(page)
  shadow.space.cursor = page
  disk.write(0, pattern(PAGE, 2))
  expect((await disk.verify()).damaged).toEqual([
    { page, part: 'data', snapshot: 'old', lost: [{ offset: 0, length: PAGE }] },
  ])
})
