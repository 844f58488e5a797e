// What the decoders meet is authentic, so these pages stand for a fault of ours, or a file from someone with the key.
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { directoryIn, VERSIONED, withDirectory } from '../../src/pagemap/entry.js'
import { authenticSuperblock, decodeSuperblock, encodeSuperblock } from '../../src/scm/superblock.js'
import { makeLink } from '../../src/store/btree/links.js'
import { BRANCH, writeNode } from '../../src/store/btree/node.js'
import { OWN_KEYS } from '../../src/store/collections.js'
import { decodeRoot, encodeRoot, MAX_FREE_EXTENTS } from '../../src/transactions/root.js'
import { changePages, kept, KEY, numbered, openInside, PAGE, pattern } from '../support/store.js'

const byte = fc.oneof(fc.constantFrom(0, 1, 2, 0xff), fc.nat(255))
const edits = (place) => fc.array(fc.tuple(place, byte), { minLength: 1, maxLength: 12 })
const KEYS = Array.from({ length: 40 }, (_, index) => Buffer.from(numbered(index)))

async function filled() {
  const { handle, manager } = await openInside(':memory:', { durability: 'lazy' })
  KEYS.forEach((key, index) => kept(handle).put(key, pattern(index % 5 === 0 ? 5000 : 500, index)))
  manager.mergeAll()
  return { db: handle, manager }
}

/** Runs each use of a store that `spoil` has changed, and rolls back. Returns the errors. */
function useSpoiled({ db, manager }, spoil) {
  const uses = [
    () => KEYS.forEach((key) => db.get(key)),
    () => [...db.range()],
    () => [...db.rangeKeys({ reverse: true })],
    () => KEYS.forEach((key) => db.put(key, pattern(700, 0))),
    () => KEYS.forEach((key) => db.delete(key)),
  ]
  const undo = new Error('undo')
  return uses.flatMap((use) => {
    try {
      db.transaction(() => {
        changePages(manager, spoil)
        use()
        // This merges the puts and deletes into the spoiled pages.
        changePages(manager, () => {})
        throw undo
      })
    } catch (error) {
      return error === undo ? [] : [error]
    }
  })
}

/** A cell that lies outside its page may also meet a bounds check of the runtime's. */
function expectOrderly(errors) {
  expect(errors.filter(({ code }) => code === 'CORRUPT').length).toBeGreaterThan(20)
  expect(errors.filter((error) => error.code !== 'CORRUPT' && !(error instanceof RangeError))).toEqual([])
}

test('a branch that is its own child is CORRUPT', async () => {
  const file = await filled()
  const errors = useSpoiled(file, (pages) => {
    const node = pages.edit(OWN_KEYS.nodes, 0)
    writeNode(pages.frames.bytes, node, BRANCH, [makeLink(Buffer.alloc(0), 0)])
  })
  expect(errors.map(({ code }) => code)).toEqual(Array(5).fill('CORRUPT'))
})

test('an edited superblock is never authentic, and decodes only to fields that the layout can hold', () => {
  const geometry = { mode: 'sealed', content: 'store', lanes: 2, runPages: 128, maxPages: 2 ** 20, sizeBytes: 2 ** 30 }
  const fields = { ...geometry, version: 2, sequence: 7, anchor: 3, inUse: true, rotating: false }
  const original = encodeSuperblock(fields, KEY)
  expect(authenticSuperblock([original], KEY)).toEqual(fields)
  const outcomes = { decoded: 0, refused: 0 }
  const property = fc.property(edits(fc.integer({ min: 12, max: 51 })), (changes) => {
    const bytes = Buffer.from(original)
    for (const [at, value] of changes.slice(0, 3)) bytes[at] = value
    expect(authenticSuperblock([bytes], KEY)).toEqual(bytes.equals(original) ? fields : undefined)
    // By docs/format.md.
    const [mode, content] = bytes.subarray(12)
    const [sizeBytes, maxPages] = [24, 32].map((at) => Number(bytes.readBigUInt64LE(at)))
    const [lanes, runPages] = [48, 50].map((at) => bytes.readUInt16LE(at))
    const isKnown = mode === 0 ? content <= 4 : mode === 1 && content === 0
    const lanesFit = lanes >= 1 && lanes <= 32 && runPages >= 1 && runPages <= 512
    if (isKnown && lanesFit && maxPages <= 2 ** 28 && sizeBytes <= maxPages * PAGE) {
      expect(decodeSuperblock(bytes)).toMatchObject({ sizeBytes, maxPages, lanes, runPages })
      outcomes.decoded++
    } else {
      expect(decodeSuperblock(bytes)).toBeUndefined()
      outcomes.refused++
    }
  })
  fc.assert(property, { seed: 1, numRuns: 1000 })
  expect(Math.min(outcomes.decoded, outcomes.refused)).toBeGreaterThan(200)
})

test.each([1, 2])('any root of format %d decodes to what would be encoded again, or is refused', (format) => {
  const outcomes = { decoded: 0, refused: 0 }
  const property = fc.property(edits(fc.oneof(fc.integer({ min: 56, max: 62 }), fc.nat(PAGE - 1))), (changes) => {
    const page = new Uint8Array(PAGE)
    for (const [at, value] of changes) page[at] = value
    page[63] = format === 1 ? 0 : format
    const root = decodeRoot(page)
    outcomes[root === undefined ? 'refused' : 'decoded']++
    // A root of format 1 may have more free extents than one that is written today.
    if (root === undefined || (format === 1 && root.freeExtents.length > MAX_FREE_EXTENTS)) return
    expect(decodeRoot(encodeRoot(root))).toEqual({ ...root, format1: undefined })
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
  expect(Math.min(outcomes.decoded, outcomes.refused)).toBeGreaterThan(30)
})

test('no node of a page map makes a call hang or crash', async () => {
  const file = await filled()
  const { reader, writer } = file.manager.pages
  const errors = []
  const place = fc
    .tuple(fc.nat(8), fc.constantFrom(0, 16, 17, 19, 20, 28, 28, 29))
    .map(([entry, at]) => 32 * entry + at)
  const property = fc.property(
    fc.constantFrom(undefined, OWN_KEYS.nodes, OWN_KEYS.values),
    edits(place),
    (map, changes) => {
      const spoiled = (top) => {
        const node = reader.expand(top, 1, new Uint8Array(PAGE))
        for (const [at, value] of changes) node[at] = value
        return writer.batch({ nodes: 1 }, () => writer.putNode(node, 1))
      }
      errors.push(
        ...useSpoiled(file, (pages) => {
          if (map !== undefined) pages.setTops((topOf) => [[map, spoiled(topOf(map))]])
          else pages.replaceState((state) => withDirectory(state, VERSIONED, spoiled(directoryIn(state, VERSIONED))))
        }),
      )
    },
  )
  fc.assert(property, { seed: 1, numRuns: 60, endOnFailure: true })
  expectOrderly(errors)
})

test('no node of a B+tree makes a call hang or crash', async () => {
  const file = await filled()
  const errors = []
  const place = fc.oneof(fc.nat(24), fc.integer({ min: PAGE - 80, max: PAGE - 1 }), fc.nat(PAGE - 1))
  const property = fc.property(fc.nat(2), edits(place), (page, changes) => {
    errors.push(
      ...useSpoiled(file, (pages) => {
        const node = pages.edit(OWN_KEYS.nodes, page)
        for (const [at, value] of changes) pages.frames.bytes[node + at] = value
      }),
    )
  })
  fc.assert(property, { seed: 1, numRuns: 300, endOnFailure: true })
  expectOrderly(errors)
})
