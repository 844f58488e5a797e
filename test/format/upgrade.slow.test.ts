// A writable open gives a store, a volume or an overlay of format 1 the present format, and moves none of its data.
import fs from 'node:fs'
import { expect, test } from 'vitest'
import { openRegion } from '../../src/index.js'
import { FORMAT_VERSION } from '../../src/scm/superblock.js'
import { OWN_KEYS } from '../../src/store/collections.js'
import { DATA_MAP } from '../../src/volume/sectors.js'
import { hashOf, temporaryPath } from '../support/store.js'
import { passphrase } from './contents.js'
import { contentsOf, kindOf, lookInside, open, unpack, versionsOf, WHOLE } from './support.js'

/** Each base, and the overlay that was made on it. */
const PAIRS = [
  ['store', 'store-overlay'],
  ['store-crashed', 'store-overlay'],
  ['store-busy', 'store-busy-overlay'],
  ['volume', 'volume-overlay'],
  ['volume-busy', 'volume-busy-overlay'],
]
const UPGRADED = [FORMAT_VERSION, FORMAT_VERSION]

function everythingIn(kind, handle) {
  const collections = kind === 'store' ? handle.collections().map((name) => [...handle.collection(name).range()]) : []
  return [contentsOf(kind, handle), collections]
}

/** The live state, each snapshot and the overlay. */
async function readAll(kind, [path, overlayPath], readOnly) {
  const base = await open(kind, path, { readOnly })
  const overlay = await base.overlay({ path: overlayPath, readOnly })
  const snapshots = base.snapshots.list().map(({ name }) => base.snapshots.open(name))
  const contents = [base, overlay, ...snapshots].map((handle) => everythingIn(kind, handle))
  expect([await base.verify(), await overlay.verify()]).toEqual([WHOLE, WHOLE])
  await base.close()
  return contents
}

/** Where each page of the store's own keys or of the volume's start lies, and its bytes on the medium. */
async function dataRecordsOf(kind, path) {
  const bytes = fs.readFileSync(path)
  return lookInside(kind, path, ({ pages, vault: { layout } }) => {
    const [view, map] = [pages.viewOf(), kind === 'store' ? OWN_KEYS.nodes : DATA_MAP]
    const places = Array.from({ length: 16 }, (_, logical) => view.locate(map, logical)).filter(Boolean)
    const offsets = places.map(({ page }) => layout.pageOffset(page))
    return offsets.map((offset) => [offset, bytes.toString('hex', offset, offset + layout.recordBytes)])
  })
}

test.each(PAIRS)('%s and %s are read without a change, and upgraded in place', async (...names) => {
  const kind = kindOf(names[0])
  const paths = names.map((name) => unpack('format-1', name))
  const [hashes, records] = [paths.map(hashOf), await dataRecordsOf(kind, paths[0])]
  const sizes = () => paths.map((path) => fs.statSync(path).size)
  const sizesBefore = sizes()
  const contents = await readAll(kind, paths, true)
  expect(paths.map(hashOf)).toEqual(hashes)
  expect(paths.flatMap(versionsOf)).toEqual([1, 1, 1, 1])

  expect(await readAll(kind, paths, false)).toEqual(contents)
  expect([paths.map(versionsOf), sizes()]).toEqual([[UPGRADED, UPGRADED], sizesBefore])
  expect(records.length).toBeGreaterThan(3)
  expect(await dataRecordsOf(kind, paths[0])).toEqual(records)
  expect(await readAll(kind, paths, true)).toEqual(contents)
})

test.each(PAIRS)('%s is upgraded, compacted and backed up, and %s still fits', async (name, overlayName) => {
  const kind = kindOf(name)
  const [path, copy] = [unpack('format-1', name), temporaryPath()]
  const overlay = () => unpack('format-1', overlayName)
  const [live, overlaid] = await readAll(kind, [path, overlay()], true)
  const base = await open(kind, path)
  // Snapshots would keep compaction from repacking, whatever it knew of overlays.
  if (name.endsWith('busy')) for (const snapshot of base.snapshots.list()) base.snapshots.delete(snapshot.name)
  await base.compact()
  await base.backup(copy)
  await base.close()
  for (const file of [path, copy]) {
    expect(versionsOf(file)).toEqual(UPGRADED)
    for (const readOnly of [true, false]) {
      expect((await readAll(kind, [file, overlay()], readOnly)).slice(0, 2)).toEqual([live, overlaid])
    }
  }
})

test.each(['sealed', 'in-place', 'in-place-crashed'])('the region %s keeps format 1', async (name) => {
  const path = unpack('format-1', name)
  const before = fs.readFileSync(path)
  await (await openRegion(path, { passphrase, readOnly: true })).close()
  expect(fs.readFileSync(path).equals(before)).toBe(true)
  const region = await openRegion(path, { passphrase })
  region.write(0, Buffer.of(1))
  await region.close()
  expect(versionsOf(path)).toEqual([1, 1])
})
