// A file written by a release opens, whole, in every later one.
import { describe, expect, test } from 'vitest'
import { openRegion, openStore, openVolume } from '../../src/index.js'
import { FORMAT_VERSION } from '../../src/scm/superblock.js'
import { audit } from '../support/audit.js'
import { kept, openInside } from '../support/store.js'
import { admin, bytes, encodedValues, FAR_OFFSET, manyKeys, passphrase, VOLUME_BYTES } from './contents.js'
import { FORMATS, unpack as unpackFrom } from './support.js'

test('every format version has its fixtures', () => {
  const expected = Array.from({ length: FORMAT_VERSION }, (_, index) => `format-${index + 1}`)
  expect(FORMATS).toEqual(expect.arrayContaining(expected))
})

// Regions have no other format than the first.
test.each([
  ['sealed', 'sealed', 0],
  ['in-place', 'in-place', 0],
  ['in-place-crashed', 'in-place', 4],
])('the region %s', async (name, mode, sealedPages) => {
  const region = await openRegion(unpackFrom('format-1', name), { passphrase })
  expect([region.mode, region.recovery.sealedPages]).toEqual([mode, sealedPages])
  expect(region.read(0, region.size).equals(bytes)).toBe(true)
  await region.close()
})

describe.each(FORMATS)('%s', (format) => {
  const unpack = (name) => unpackFrom(format, name)

  test('the volume and its overlay', async () => {
    const volume = await openVolume(unpack('volume'), { passphrase })
    expect([volume.size, volume.protectedRanges]).toEqual([VOLUME_BYTES, [{ offset: 0, length: 4096 }]])
    for (const offset of [0, FAR_OFFSET]) expect(volume.read(offset, bytes.length).equals(bytes)).toBe(true)
    expect(volume.snapshots.open('near').read(FAR_OFFSET, 8)).toEqual(Buffer.alloc(8))
    const overlay = await volume.overlay({ path: unpack('volume-overlay') })
    expect(overlay.read(0, bytes.length).equals(Buffer.from(bytes).fill(0, 4096, 8192))).toBe(true)
    expect(await overlay.verify()).toEqual({ ok: true, damaged: [] })
    await volume.close()
  })

  test.each([['store'], ['store-crashed'], ['volume', 0]])(
    'compaction gives the %s all its mirrors',
    async (name, size) => {
      const { handle, manager } = await openInside(unpack(name), { passphrase, size })
      kept(handle)
      const contents = (shown) => (size === undefined ? [...shown.range()] : shown.read(0, bytes.length))
      const everything = () =>
        [handle, ...handle.snapshots.list().map((info) => handle.snapshots.open(info.name))].map(contents)
      const before = everything()
      if (format === 'format-1') expect(() => audit(manager)).toThrow('has no mirror')
      await handle.compact()
      audit(manager, { pinned: true })
      expect([everything(), await handle.verify()]).toEqual([before, { ok: true, damaged: [] }])
    },
  )

  test.each(['store', 'store-crashed'])('the %s and its overlay', async (name) => {
    const store = await openStore(unpack(name), { passphrase })
    expect(store.recovery.crashed).toBe(name === 'store-crashed')
    expect([...store.range()]).toEqual(manyKeys)
    for (const [, key, value] of encodedValues) expect(store.collection('encoded').get(key)).toEqual(value)
    expect(store.collection('encoded').rules).toEqual({ access: 'append-only', versioned: true })
    expect([store.collection('cache').get('hot'), store.collection('cache').rules.versioned]).toEqual([true, false])
    expect(await store.verify()).toEqual({ ok: true, damaged: [] })

    const overlay = await store.overlay({ path: unpack('store-overlay') })
    expect([[...overlay.range()], overlay.collections()]).toEqual([manyKeys.slice(1), ['encoded']])

    expect(() => store.snapshots.revert('many')).toThrow(expect.objectContaining({ code: 'PROTECTED' }))
    store.snapshots.revert('many', { admin })
    expect([[...store.range()], store.collections()]).toEqual([manyKeys, []])
    await store.close()
  })
})
