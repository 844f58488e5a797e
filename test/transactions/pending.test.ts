// Small durable commits leave their pages pending in the root.
import { describe, expect, test } from 'vitest'
import { intercept } from '../../src/crash/index.js'
import { codeOf, newMedium, openInside, PAGE, pattern, store, volume } from '../support/store.js'

const KEYS = 1500
const valueOf = (index, round) => `${index} ${round} `.padEnd(1500, 'x')

/** A store of several hundred leaves after `puts` single commits, and what it must hold. */
async function afterPuts(medium, puts) {
  const db = await store(medium)
  const model = new Map(Array.from({ length: KEYS }, (_, index) => [String(index).padStart(4, '0'), valueOf(index, 0)]))
  db.transaction(() => model.forEach((value, key) => db.put(key, value)))
  const before = db.stats().pagesWritten
  for (let round = 1; round <= puts; round++) {
    // One key is written once and then stays pending, while the pages of the others are used again and again.
    const key = String(round === 1 ? 700 : (round % 3) * 10).padStart(4, '0')
    model.set(key, valueOf(key, round))
    db.put(key, model.get(key))
  }
  return { db, model, pagesWritten: db.stats().pagesWritten - before }
}

test('a durable put writes its leaf and no node of the page map', async () => {
  expect((await afterPuts(newMedium(), 20)).pagesWritten).toBe(20)
})

test.each([{ readOnly: true }, {}, { durability: 'lazy' }])(
  'they outlast page reuse and a kill, opened with %o',
  async (options) => {
    const medium = newMedium()
    const { model, pagesWritten } = await afterPuts(medium, 1200)
    expect(pagesWritten).toBe(1200)
    let writes = 0
    const revived = medium.restart()
    const db = await store(
      intercept(revived, (_, proceed) => (writes++, proceed())),
      options,
    )
    expect(new Map(db.range())).toEqual(model)
    const copy = newMedium()
    await db.backup(copy)
    expect(new Map((await store(copy)).range())).toEqual(model)
    expect(await db.verify()).toEqual({ ok: true, damaged: [] })
    await db.close()
    expect(writes === 0).toBe(options.readOnly === true)
    expect(new Map((await store(revived, { readOnly: true })).range())).toEqual(model)
  },
)

test('a new page is not given the number of one that is pending', async () => {
  const medium = newMedium()
  const [first, second] = ['a', 'b'].map((letter) => letter.repeat(3000))
  ;(await store(medium)).put('first', first)
  const db = await store(medium.restart())
  db.put('second', second)
  expect([db.get('first'), db.get('second')]).toEqual([first, second])
})

describe('under a node of the page map that has lost both copies', () => {
  const size = 256 * PAGE
  const [near, far] = [1, 200].map((page) => page * PAGE)

  /** Both pages are pending when the writer is killed, and the node above the near one is destroyed. */
  async function wrecked() {
    const medium = newMedium()
    const { handle, manager } = await openInside(medium, { size })
    handle.write(0, pattern(size, 1))
    for (const offset of [near, far]) handle.write(offset, pattern(PAGE, 2))
    expect(manager.committer.durable.pending).toHaveLength(64)
    const top = Buffer.alloc(PAGE)
    manager.reader.copyPage(manager.reader.topOf(manager.workingSet.state, 0), 0, top, 0)
    const revived = medium.restart()
    for (const at of [16, 20]) revived.store(manager.vault.layout.pageOffset(top.readUInt32LE(at)), Buffer.alloc(PAGE))
    return revived
  }

  test.each([true, false])('only what lies there is lost, with readOnly %s', async (readOnly) => {
    const disk = await volume(await wrecked(), { readOnly })
    expect((await disk.verify()).damaged[0].lost).toEqual([{ offset: 0, length: 128 * PAGE }])
    expect([codeOf(() => disk.read(near, 1)), disk.read(far, PAGE)]).toEqual(['CORRUPT', pattern(PAGE, 2)])
    await disk.close()
  })

  test('a write is refused, and not acknowledged and lost', async () => {
    const medium = await wrecked()
    await (await volume(medium)).close()
    const disk = await volume(medium)
    expect(codeOf(() => disk.write(near, pattern(PAGE, 3)))).toBe('CORRUPT')
  })

  test('no entry of the file can name a node that a read-only handle has folded in memory', async () => {
    const { reader, workingSet } = (await openInside(await wrecked(), { size, readOnly: true })).manager
    const entry = reader.topOf(workingSet.state, 0)
    expect(reader.load(entry, 0)).toBeGreaterThanOrEqual(0)
    entry[0] = 1
    expect(codeOf(() => reader.load(entry, 0))).toBe('CORRUPT')
  })
})
