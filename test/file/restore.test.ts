// A backup against a header that is whole and has another volume key.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { expect, test } from 'vitest'
import { openStore, restoreHeader } from '../../src/index.js'
import { editJson } from '../luks/support.js'
import {
  contentOf,
  create,
  edit,
  expectBytes,
  failure,
  hashOf,
  KEY,
  MODES,
  open,
  PAGE,
  temporaryPath,
} from '../support/region.js'

const CONTENT = randomBytes(8 * PAGE)

async function backupOf(path) {
  const region = await open(path, { readOnly: true })
  const backup = region.keys.backupHeader()
  await region.close()
  return backup
}

async function expectKept(path, backup) {
  const before = hashOf(path)
  await expect(restoreHeader(path, backup, { key: KEY })).rejects.toMatchObject(failure('WRONG_KEY', 'depend on it'))
  expect(hashOf(path)).toBe(before)
}

test("the pages of a sealed file outweigh another file's header, even if one is damaged", async () => {
  const foreign = await backupOf(await create(CONTENT))
  const path = temporaryPath()
  const store = await openStore(path, { key: KEY })
  for (let round = 0; round < 4; round++) store.put('a', CONTENT)
  const backup = store.keys.backupHeader()
  await store.close()
  edit(path, (bytes, layout) => {
    bytes.set(foreign)
    bytes[layout.pageOffset(1) + 100] ^= 1
  })
  await restoreHeader(path, backup, { key: KEY })
  const restored = await openStore(path, { key: KEY })
  expectBytes(restored.get('a'), CONTENT)
  await restored.close()
})

test("an in-place region is not written under another file's header", async () => {
  const path = await create(CONTENT, { mode: 'in-place' })
  const backup = await backupOf(path)
  const foreign = await backupOf(await create(CONTENT, { mode: 'in-place' }))
  edit(path, (bytes) => bytes.set(foreign))
  const before = hashOf(path)
  for (const readOnly of [true, false]) await expect(open(path, { readOnly })).rejects.toMatchObject(failure('CORRUPT'))
  await expectKept(path, backup)
  expect(hashOf(path)).toBe(before)
})

test.each(MODES)('%s: a superblock from before a rotation does not bring back its key', async (mode) => {
  const path = await create(CONTENT, { mode })
  const [backup, old] = [await backupOf(path), fs.readFileSync(path)]
  const region = await open(path)
  await region.keys.rotate()
  await region.close()
  edit(path, (bytes, _layout, end) => old.copy(bytes, end, end, end + PAGE))
  await expectKept(path, backup)
  expectBytes(await contentOf(path), CONTENT)
})

test('a sealed file whose header claims a re-encryption is never written, and is restored', async () => {
  const path = await create(CONTENT)
  const backup = await backupOf(path)
  edit(path, (bytes) => {
    editJson(bytes, ({ config, segments }) => {
      segments[0].encryption = 'aes-xts-plain64'
      config.keyslots_size = String(segments[0].offset - 32_768)
      delete config.requirements
    })
  })
  const before = hashOf(path)
  for (const options of [{}, { mode: 'in-place' }, { mode: 'sealed', readOnly: true }]) {
    await expect(open(path, options)).rejects.toMatchObject(failure('UNSUPPORTED', 're-encrypted'))
  }
  expect(hashOf(path)).toBe(before)
  await restoreHeader(path, backup, { key: KEY })
  expectBytes(await contentOf(path, { mode: 'sealed' }), CONTENT)
})
