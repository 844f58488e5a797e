// A disk loses whole aligned blocks, and records straddle them.
import { expect, test } from 'vitest'
import { headerBytesOf } from '../../src/file/create-vault.js'
import { openStore, openVolume } from '../../src/index.js'
import { directoryIn, mirrorAt, VERSIONED } from '../../src/pagemap/entry.js'
import { salvageStore } from '../../src/store/salvage.js'
import { audit } from '../support/audit.js'
import {
  codeOf,
  fill,
  kept,
  KEY,
  mergedPages,
  newMedium,
  numbered,
  openInside,
  PAGE,
  pattern,
  store,
  volume,
} from '../support/store.js'

const COUNT = 24
const VALUE_BYTES = 900
/** A block holds parts of two leaves, and a leaf holds four of these values. */
const KEYS_IN_A_BLOCK = 8
const INDEXES = Array.from({ length: COUNT }, (_, index) => index)
const READ_ONLY = { key: KEY, readOnly: true }

/** Zeroes each block in turn. A keyslot has no second copy, so their area is left out. */
async function withEachBlockZeroed(medium, check) {
  for (let offset = 0; offset < medium.size; offset += PAGE) {
    if (offset >= 32 * 1024 && offset < headerBytesOf('sealed')) continue
    const block = medium.load(offset, PAGE)
    if (!block.some(Boolean)) continue
    medium.store(offset, new Uint8Array(PAGE))
    await check(offset)
    medium.store(offset, block)
  }
}

function countLost(collection) {
  const isLost = (index) => {
    const code = codeOf(() => {
      if (!pattern(VALUE_BYTES, index).equals(collection.get(numbered(index)))) expect.fail('A wrong value')
    })
    if (code !== undefined) expect(code).toBe('CORRUPT')
    return code !== undefined
  }
  return INDEXES.filter(isLost).length
}

async function filledStore(medium) {
  const db = await store(medium)
  fill(db.collection('users'), COUNT, VALUE_BYTES)
  db.collection('users').setRules({ access: 'append-only' })
  db.snapshots.create('kept')
  db.put('a', 1)
  return db
}

/** A job that makes another file returns it. */
const JOBS = {
  'a put': (db) => db.put('b', 2),
  clear: (db) => db.clear(),
  'a new collection and its clear': (db) => [db.collection('c').put('a', 1), db.collection('c').clear()].at(-1),
  async compact(db) {
    fill(db, 100, 3000)
    fill(db.collection('late'), 2, 10)
    db.clear()
    await db.compact()
  },
  revert: (db) => db.snapshots.revert('kept'),
  'a deleted snapshot': (db) => [db.snapshots.create('gone'), db.snapshots.delete('gone')].at(-1),
  'a rotation': (db) => db.keys.rotate(),
  async 'a merge'(db) {
    const overlay = await db.overlay()
    overlay.collection('users').put('z', pattern(3000, 0))
    overlay.collection('new').put('a', 1)
    overlay.merge()
  },
  async 'a backup'(db) {
    const copy = newMedium(2)
    await db.backup(copy)
    return copy
  },
}

test.each(Object.keys(JOBS))('after %s, a zeroed block costs a store only the keys in it', async (job) => {
  const source = newMedium()
  const db = await filledStore(source)
  const medium = (await JOBS[job](db)) ?? source
  await db.close()
  let worst = 0
  await withEachBlockZeroed(medium, async () => {
    await using damaged = await openStore(medium, READ_ONLY)
    expect(damaged.collection('users').rules.access).toBe('append-only')
    worst = Math.max(
      worst,
      ...[damaged, damaged.snapshots.open('kept')].map((shown) => countLost(shown.collection('users'))),
    )
  })
  expect(worst).toBe(KEYS_IN_A_BLOCK)
})

test('salvage copies all but the keys in a zeroed block, and its copy has every mirror', async () => {
  const medium = newMedium()
  const db = await filledStore(medium)
  db.clear()
  await db.compact()
  await db.close()
  let copy
  await withEachBlockZeroed(medium, async () => {
    copy = newMedium(2)
    const { keysCopied, renamed } = await salvageStore(medium, copy, { key: KEY })
    expect([keysCopied >= COUNT - KEYS_IN_A_BLOCK, renamed]).toEqual([true, []])
  })
  const { handle, manager } = await openInside(copy)
  kept(handle)
  audit(manager)
})

test('a zeroed block costs an overlay file only the keys in it', async () => {
  const [db, medium] = [await store(newMedium()), newMedium(2)]
  const overlay = await db.overlay({ path: medium })
  fill(overlay.collection('users'), COUNT, VALUE_BYTES)
  overlay.clear()
  await overlay.close()
  let worst = 0
  await withEachBlockZeroed(medium, async () => {
    await using damaged = await db.overlay({ path: medium, readOnly: true })
    worst = Math.max(worst, countLost(damaged.collection('users')))
  })
  expect(worst).toBe(KEYS_IN_A_BLOCK)
})

test('a zeroed block costs a compacted volume two pages at most', async () => {
  const medium = newMedium()
  const disk = await volume(medium, { size: 2 ** 40 })
  const offsets = INDEXES.slice(0, 12).map((index) => (index % 4) * PAGE + (index >> 2) * 2 ** 30)
  disk.write(2 ** 20, pattern(100 * PAGE, 0))
  for (const offset of offsets) disk.write(offset, pattern(PAGE, 1))
  disk.protect(0, 1)
  disk.write(2 ** 20, Buffer.alloc(100 * PAGE))
  await disk.compact()
  await disk.close()
  let worst = 0
  await withEachBlockZeroed(medium, async () => {
    await using damaged = await openVolume(medium, READ_ONLY)
    expect(damaged.protectedRanges).toHaveLength(1)
    worst = Math.max(worst, offsets.filter((offset) => codeOf(() => damaged.read(offset, PAGE))).length)
  })
  expect(worst).toBe(2)
})

test('compaction renews whichever of two copies is damaged', async () => {
  const medium = newMedium()
  await (await filledStore(medium)).close()
  const image = medium.load(0, medium.size)
  let mended = 0
  await withEachBlockZeroed(medium, async (offset) => {
    const copy = newMedium(2)
    copy.resize(image.length)
    copy.store(0, image)
    copy.store(offset, new Uint8Array(PAGE))
    await using db = await openStore(copy, { key: KEY })
    const { damaged } = await db.verify()
    if (damaged.length === 0 || damaged.some(({ part }) => part !== 'spare copy')) return
    await db.compact()
    expect(await db.verify()).toEqual({ ok: true, damaged: [] })
    mended++
  })
  expect(mended).toBeGreaterThan(10)
})

/** Zeroes records in a closed file. */
function zero(medium, { layout }, pages) {
  for (const page of pages) medium.store(layout.pageOffset(page), new Uint8Array(layout.recordBytes))
}

const mirrorOfDirectory = (manager) => mirrorAt(directoryIn(mergedPages(manager).state, VERSIONED), 0)

test('a lost page that compaction cannot move does not keep it from renewing a copy', async () => {
  const medium = newMedium()
  const { handle, manager } = await openInside(medium, { size: 200 * PAGE })
  handle.write(0, pattern(200 * PAGE, 0))
  handle.write(0, Buffer.alloc(199 * PAGE))
  const pages = [mergedPages(manager).locate(0, 199).page, mirrorOfDirectory(manager)]
  await handle.close()
  zero(medium, manager.vault, pages)
  const disk = await volume(medium)
  await expect(disk.compact()).rejects.toMatchObject({ code: 'CORRUPT', page: pages[0] })
  expect((await disk.verify()).damaged).toMatchObject([{ page: pages[0], part: 'data' }])
})

test('compaction leaves a damaged copy for later where the disk has no room to renew it', async () => {
  const medium = newMedium()
  const { handle, manager } = await openInside(medium, { size: 2 ** 40 })
  for (let map = 0; map < 100; map++) handle.write(map * 2 ** 20, pattern(PAGE, 0))
  await handle.compact()
  const page = mirrorOfDirectory(manager)
  await handle.close()
  zero(medium, manager.vault, [page])
  let room = medium.size
  const resize = medium.resize.bind(medium)
  medium.resize = (size) => {
    if (size > room) throw Object.assign(new Error('full'), { code: 'ENOSPC' })
    resize(size)
  }
  const disk = await volume(medium)
  await disk.compact()
  expect((await disk.verify()).damaged).toEqual([{ page, part: 'spare copy', lost: [] }])
  room = Infinity
  await disk.compact()
  expect((await disk.verify()).ok).toBe(true)
})
