// Writes test/fixtures/format-N for the present format. It refuses to replace a folder: released files stay as they are.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { gzipSync } from 'node:zlib'
import { openRegion, openStore, openVolume } from '../dist/index.js'
import { FORMAT_VERSION } from '../dist/scm/superblock.js'
import { admin, bytes, encodedValues, FAR_OFFSET, manyKeys, passphrase, VOLUME_BYTES } from '../test/format/contents.js'

const output = fileURLToPath(new URL(`../test/fixtures/format-${FORMAT_VERSION}`, import.meta.url))
mkdirSync(output)
const folder = mkdtempSync(join(tmpdir(), 'pageseal-fixtures-'))
const options = { passphrase, kdf: { type: 'argon2id', memoryKiB: 64, iterations: 1, parallelism: 1 } }
const pathOf = (name) => join(folder, name)
const keep = (name, as = name) =>
  writeFileSync(join(output, `${as}.pgs.gz`), gzipSync(readFileSync(pathOf(name)), { level: 9 }))

for (const mode of ['sealed', 'in-place']) {
  const region = await openRegion(pathOf(mode), { ...options, mode, size: bytes.length, lanes: 2, runPages: 2 })
  region.write(0, bytes)
  region.persist()
  // A copy of an open file is what a kill leaves.
  if (mode === 'in-place') keep(mode, 'in-place-crashed')
  // Rotated records are under a salted key.
  await region.keys.rotate()
  region.write(0, bytes.subarray(0, 1))
  await region.close()
  keep(mode)
}

const volume = await openVolume(pathOf('volume'), { ...options, size: VOLUME_BYTES })
volume.write(0, bytes)
volume.snapshots.create('near')
volume.write(FAR_OFFSET, bytes)
volume.protect(0, 4096)
;(await volume.overlay({ path: pathOf('volume-overlay') })).write(4096, Buffer.alloc(4096))
await volume.close()

const store = await openStore(pathOf('store'), options)
store.transaction(() => manyKeys.forEach(([key, value]) => store.put(key, value)))
store.snapshots.create('many')
for (const [valueEncoding, key, value] of encodedValues) store.collection('encoded', { valueEncoding }).put(key, value)
store.collection('encoded').setRules({ access: 'append-only' })
store.collection('cache').setRules({ versioned: false })
store.snapshots.setAdminSecret(admin)
// A small commit comes last, so that the crashed copy's root has pending entries.
store.collection('cache').put('hot', true)
const overlay = await store.overlay({ path: pathOf('store-overlay') })
overlay.delete(manyKeys[0][0])
overlay.collection('cache').clear()
keep('store', 'store-crashed')
await store.close()

for (const name of ['volume', 'volume-overlay', 'store', 'store-overlay']) keep(name)
rmSync(folder, { recursive: true })
