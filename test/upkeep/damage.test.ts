import fs from 'node:fs'
import { beforeAll, describe, expect, test } from 'vitest'
import { salvageStore } from '../../src/store/salvage.js'
import { audit } from '../support/audit.js'
import {
  BINARY,
  codeOf,
  failure,
  hashOf,
  KEY,
  newMedium,
  numbered,
  openInside,
  pattern,
  store,
  temporaryPath,
} from '../support/store.js'

const ENTRIES = [null, 'named'].flatMap((collection) =>
  Array.from({ length: collection ? 3 : 14 }, (_, index) => {
    return { collection, key: Buffer.from(numbered(index)), value: pattern(index % 7 === 1 ? 5000 : 900, index) }
  }),
)
const collectionOf = (db, { collection }) => (collection === null ? db : db.collection(collection))

let image, earlierImage, layout, pageCount, pagesInUse

beforeAll(async () => {
  const medium = newMedium()
  const write = async (fill) => {
    const { handle, manager } = await openInside(medium)
    fill(handle)
    pagesInUse = audit(manager).pages
    ;({ layout, pageCount } = manager.vault)
    await handle.close()
    return Buffer.from(medium.load(0, medium.size))
  }
  const putAll = (db, change) =>
    db.transaction(() => ENTRIES.forEach((entry) => collectionOf(db, entry).put(entry.key, change(entry.value))))
  // Several rounds, so that every page has held an authentic older version.
  earlierImage = await write((db) =>
    [1, 2, 3, 4].forEach((seed) => putAll(db, ({ length }) => pattern(length, 100 + seed))),
  )
  image = await write((db) => putAll(db, (value) => value))
})

const recordOf = (bytes, page) => bytes.subarray(layout.pageOffset(page), layout.pageOffset(page + 1))

const DAMAGE = {
  'a flipped bit': (bytes, page) => (recordOf(bytes, page)[page % 3 ? 64 + ((page * 997) % 4096) : page % 32] ^= 4),
  'a zeroed page': (bytes, page) => recordOf(bytes, page).fill(0),
  'a page from elsewhere': (bytes, page) =>
    recordOf(bytes, page).set(
      recordOf(
        image,
        [...pagesInUse].find((other) => other !== page),
      ),
    ),
  'a stale page': (bytes, page) => recordOf(bytes, page).set(recordOf(earlierImage, page)),
}

function damaged(change, length = image.length) {
  const [bytes, path] = [Buffer.from(image), temporaryPath()]
  change(bytes)
  fs.writeFileSync(path, bytes.subarray(0, length))
  return path
}

/** The entries that give CORRUPT. Every other must be right. */
function unreadable(db) {
  return ENTRIES.filter((entry) => {
    try {
      if (!collectionOf(db, entry).get(entry.key).equals(entry.value)) expect.fail('A wrong value')
      return false
    } catch (error) {
      expect(error).toMatchObject({ code: 'CORRUPT', page: expect.any(Number) })
      return true
    }
  })
}

function covers({ collection, key, gte, lt }, entry) {
  if (collection === undefined) return entry.collection !== null
  const within = key
    ? key.equals(entry.key)
    : (!gte || gte.compare(entry.key) <= 0) && (!lt || lt.compare(entry.key) > 0)
  return collection === entry.collection && within
}

async function salvaged(path) {
  const [before, target] = [hashOf(path), newMedium(2)]
  const report = await salvageStore(path, target, { key: KEY })
  expect(hashOf(path)).toBe(before)
  const copy = await store(target, BINARY)
  const found = ENTRIES.filter(({ collection, key, value }) => {
    const stored = collectionOf(copy, { collection: collection && (report.renamed[0] ?? collection) }).get(key)
    expect(stored?.equals(value) ?? true).toBe(true)
    return stored !== undefined
  })
  expect([report.keysCopied, (await copy.verify()).ok]).toEqual([found.length, true])
  await copy.close()
  return { report, found }
}

test.each(Object.keys(DAMAGE))(
  '%s, in any page, never gives a wrong value, and verify names what it hit',
  async (kind) => {
    let losses = 0
    const path = damaged(() => {})
    const file = fs.openSync(path, 'r+')
    const bytes = Buffer.from(image)
    const save = (source, page) =>
      fs.writeSync(file, recordOf(source, page), 0, layout.recordBytes, layout.pageOffset(page))
    const isMeant = (page) => pagesInUse.has(page) || page === 0 || page === 2
    const pages = Array.from({ length: pageCount }, (_, page) => page)
    // The free pages stay damaged throughout.
    for (const page of pages) DAMAGE[kind](bytes, page)
    for (const page of pages.filter((page) => !isMeant(page))) save(bytes, page)
    for (const page of pages.filter((page) => isMeant(page) && !recordOf(bytes, page).equals(recordOf(image, page)))) {
      save(bytes, page)
      const db = await store(path, { ...BINARY, readOnly: true })
      const report = await db.verify()
      expect(report).toMatchObject({ ok: false, damaged: [{ page }] })
      const lost = unreadable(db)
      expect(lost).toEqual(ENTRIES.filter((entry) => report.damaged[0].lost.some((keys) => covers(keys, entry))))
      expect(codeOf(() => [...db.range(), ...db.collection('named').range()])).toBe(
        lost.length > 0 ? 'CORRUPT' : undefined,
      )
      await db.close()
      losses += Math.sign(lost.length)
      if (kind === 'a flipped bit' && lost.length > 0) {
        const { found } = await salvaged(path)
        expect(found).toEqual(expect.arrayContaining(ENTRIES.filter((entry) => !lost.includes(entry))))
        // No page holds more keys than this, and a damaged branch loses none.
        expect(ENTRIES.length - found.length).toBeLessThanOrEqual(5)
      }
      save(image, page)
    }
    fs.closeSync(file)
    expect(losses).toBeGreaterThan(8)
  },
)

test('a damaged store takes writes, and the damage does not spread', async () => {
  const db = await store(
    damaged((bytes) => [...pagesInUse].slice(-1).forEach((page) => DAMAGE['a zeroed page'](bytes, page))),
    BINARY,
  )
  const lost = unreadable(db)
  for (let round = 0; round < 30; round++) db.put(Buffer.from('z'), pattern(20_000, round))
  expect(unreadable(db)).toEqual(lost)
  expect((await db.verify()).damaged).toHaveLength(1)
})

describe('after a clean close', () => {
  test.each(Object.keys(DAMAGE))('%s in both roots is reported, not rolled back', async (kind) => {
    const path = damaged((bytes) => [0, 2].forEach((page) => DAMAGE[kind](bytes, page)))
    const before = hashOf(path)
    await expect(store(path)).rejects.toMatchObject(failure('CORRUPT', 'last commit'))
    expect(hashOf(path)).toBe(before)
  })

  test('damage to every page of the last commit is reported, not rolled back', async () => {
    const db = await store(
      damaged((bytes) => pagesInUse.forEach((page) => DAMAGE['a stale page'](bytes, page))),
      BINARY,
    )
    expect([unreadable(db).length, (await db.verify()).ok]).toEqual([ENTRIES.length, false])
  })
})

test('a truncated file is salvaged as far as it goes', async () => {
  const last = Math.max(...pagesInUse)
  const counts = []
  for (const page of [last + 1, last, 5]) {
    counts.push((await salvaged(damaged(() => {}, layout.pageOffset(page) + 100))).found.length)
  }
  expect(counts).toEqual([ENTRIES.length, ENTRIES.length, 0])
})
