// Each test plants a bug that breaks one invariant of src/file/vault.ts or src/luks/header/write.ts.
import fs from 'node:fs'
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import { Keys } from '../../src/file/keys.js'
import { unlockVault } from '../../src/file/open-vault.js'
import { parseOptions } from '../../src/file/options.js'
import { finishRotation } from '../../src/file/rotation.js'
import * as areas from '../../src/luks/header/areas.js'
import { readHeader, withMetadata } from '../../src/luks/header/header.js'
import * as copies from '../../src/luks/header/header-copy.js'
import { finishWipes } from '../../src/luks/header/write.js'
import { openDevice } from '../../src/scm/media/open-device.js'
import { COPY, VOLUME_KEY } from '../luks/support.js'
import { contentOf, create, expectBytes, failure, KEY, marked, PAGE } from '../support/region.js'

const CONTENT = marked(2 * PAGE)
const OTHER = { key: VOLUME_KEY }

afterEach(() => vi.restoreAllMocks())

/** The vault of an in-place region, not yet active. */
async function unlocked() {
  const path = await create(CONTENT, { mode: 'in-place', maxSize: 8 * PAGE })
  const settings = parseOptions({ key: KEY }, [])
  const device = openDevice(path, settings)
  const vault = await unlockVault(device, readHeader(device), settings, { contents: ['region'] })
  onTestFinished(() => vault.release())
  return { path, vault, keys: new Keys({ file: vault, checkOpen() {}, checkWritable() {} }) }
}

async function activated() {
  const file = await unlocked()
  file.vault.activate()
  return file
}

/** `step` ends the handle and leaves the file as it was, apart from the header copy at `mayChange`. */
async function expectBroken(name, { path, vault }, step, mayChange?) {
  const before = fs.readFileSync(path)
  const broken = failure('IO', `Invariant ${name} is broken`)
  await expect(async () => step()).rejects.toMatchObject(broken)
  await expect(async () => vault.markClosed()).rejects.toMatchObject(broken)
  const after = fs.readFileSync(path)
  if (mayChange !== undefined) for (const bytes of [before, after]) bytes.fill(0, mayChange, mayChange + COPY)
  expectBytes(after, before)
  vi.restoreAllMocks()
  vault.release()
  expectBytes(await contentOf(path), CONTENT)
}

test.each([
  ['an update of the superblock', ({ vault }) => vault.update({ anchor: 1 })],
  ['a growth', ({ vault }) => vault.grow(3 * PAGE, true)],
  ['a new keyslot', ({ keys }) => keys.add(OTHER)],
])('V1: %s before the vault is active', async (_, step) => {
  const file = await unlocked()
  await expectBroken('V1', file, () => step(file))
})

test.each([
  ['a growth', (vault) => vault.grow(3 * PAGE, true)],
  ['a shrinking', (vault) => vault.shrink(1)],
  [
    'a rotation',
    (vault) => {
      vault.beginRotation(vault.header, new Uint8Array(64))
      return finishRotation(vault)
    },
  ],
])('V2: %s of a file that is recorded as closed', async (_, step) => {
  const file = await activated()
  file.vault.markClosed()
  await expectBroken('V2', file, () => step(file.vault))
})

test('V3: a superblock that says inUse under a header without the requirement', async () => {
  const file = await activated()
  file.vault.markClosed()
  await expectBroken('V3', file, () => file.vault.update({ inUse: true }))
})

test('V3: a close that drops the requirement and leaves the superblock in use', async () => {
  const file = await activated()
  vi.spyOn(file.vault, 'update').mockImplementationOnce(() => {})
  await expectBroken('V3', file, () => file.vault.markClosed())
})

test('V4: a growth that does not lengthen the file', async () => {
  const file = await activated()
  vi.spyOn(file.vault.device, 'resize').mockImplementation(() => {})
  await expectBroken('V4', file, () => file.vault.grow(8 * PAGE, false))
})

test('H1: the last valid copy is kept when the other one was written wrongly', async () => {
  const file = await activated()
  vi.spyOn(copies, 'encodeCopy').mockReturnValue(new Uint8Array(COPY))
  await expectBroken('H1', file, () => file.keys.setPriority(0, 'prefer'), COPY)
})

test('H2: a new keyslot that is given the area of another', async () => {
  const file = await activated()
  vi.spyOn(areas, 'allocate').mockReturnValue([2 * COPY])
  await expectBroken('H2', file, () => file.keys.change(OTHER))
})

test('H2: a wipe of an area that the copies still refer to', async () => {
  const file = await activated()
  const { device, header } = file.vault
  const unwritten = areas.withWipes({ ...header.metadata, keyslots: {} }, areas.takenExtents(header.metadata))
  await expectBroken('H2', file, () => finishWipes(device, withMetadata(header, unwritten)))
})

test.each([
  ['a new area', (keys) => keys.add({ key: new Uint8Array(32) })],
  ['the area of a removed keyslot', (keys) => keys.remove(1)],
])('H3: %s that is left off the wipe list', async (_, step) => {
  const file = await activated()
  await file.keys.add(OTHER)
  vi.spyOn(areas, 'withWipes').mockImplementation((metadata) => metadata)
  await expectBroken('H3', file, () => step(file.keys))
})
