import { expect, test } from 'vitest'
import { DATA_MAP } from '../../src/volume/sectors.js'
import {
  codeOf,
  edit,
  expectBytes,
  failure,
  MiB,
  newMedium,
  mergedPages,
  openInside,
  PAGE,
  pattern,
  temporaryPath,
  volume,
} from '../support/store.js'

test('unwritten space and pages of zeros cost nothing', async () => {
  const disk = await volume(':memory:', { size: 2 ** 50 })
  disk.write(2 ** 50 - 3, Buffer.from('end'))
  disk.write(2 ** 40, Buffer.alloc(16 * MiB))
  expect(disk.read(2 ** 50 - 4, 4).toString()).toBe('\0end')
  expect(disk.stats().fileBytes).toBeLessThan(4 * MiB)
  expect(() => disk.write(2 ** 50 - 1, Buffer.of(1, 2))).toThrow(RangeError)
})

test('a volume needs a size to be created, grows and never shrinks', async () => {
  const medium = newMedium()
  await expect(volume(medium)).rejects.toMatchObject(failure('NOT_FOUND'))
  let disk = await volume(medium, { size: 10 })
  disk.snapshots.create('small')
  disk.grow(20)
  expect(() => disk.grow(19)).toThrow(RangeError)
  disk.snapshots.revert('small')
  expect([disk.size, disk.snapshots.open('small').size]).toEqual([20, 10])
  for (const [size, expected] of [
    [5, 20],
    [30, 30],
    [undefined, 30],
  ]) {
    await disk.close()
    expect((disk = await volume(medium, { size })).size).toBe(expected)
  }
})

test('read-only ranges are stored, exact to the byte, and lifted with the admin secret', async () => {
  const medium = newMedium()
  let disk = await volume(medium, { size: 3 * PAGE })
  disk.protect(100, 50)
  disk.protect(150, 50)
  disk.snapshots.setAdminSecret('sesame')
  await disk.close()
  disk = await volume(medium)
  expect(disk.protectedRanges).toEqual([{ offset: 100, length: 100 }])
  for (const handle of [await disk.overlay(), disk]) {
    const codes = [98, 99, 199, 200].map((offset) => codeOf(() => handle.write(offset, Buffer.of(1, 2))))
    expect(codes).toEqual([undefined, 'PROTECTED', 'PROTECTED', undefined])
    expect(codeOf(() => handle.write(0, Buffer.alloc(PAGE)))).toBe('PROTECTED')
  }
  expect(codeOf(() => disk.unprotect(120, 10))).toBe('PROTECTED')
  disk.unprotect(120, 10, { admin: 'sesame' })
  expect(disk.protectedRanges).toEqual([
    { offset: 100, length: 20 },
    { offset: 130, length: 70 },
  ])
})

test('verify names the range of a damaged page, which can be written again', async () => {
  const [path, content] = [temporaryPath(), pattern(8 * PAGE, 1)]
  const { handle, manager } = await openInside(path, { size: content.length })
  handle.write(0, content)
  const { page } = mergedPages(manager).locate(DATA_MAP, 2)
  await handle.close()
  edit(path, (bytes, layout) => (bytes[layout.pageOffset(page) + 100] ^= 1))
  const disk = await volume(path)
  const { damaged } = await disk.verify()
  expect(damaged).toEqual([{ page, part: 'data', lost: [{ offset: 2 * PAGE, length: PAGE }] }])
  const [{ offset }] = damaged[0].lost
  expect(codeOf(() => disk.read(offset, 1))).toBe('CORRUPT')
  disk.write(offset, content.subarray(offset, offset + PAGE))
  expectBytes(disk.read(0, content.length), content)
  expect((await disk.verify()).ok).toBe(true)
})
