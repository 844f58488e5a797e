import fs from 'node:fs'
import { join } from 'node:path'
import { gunzipSync } from 'node:zlib'
import { openStore, openVolume } from '../../src/index.js'
import { decodeSuperblock, loadSuperblocks } from '../../src/scm/superblock.js'
import { readHeader } from '../../src/luks/header/header.js'
import { arrayMedium } from '../luks/support.js'
import { kept, openInside, temporaryPath } from '../support/store.js'
import { BUSY_VOLUME_BYTES, passphrase } from './contents.js'

export const FIXTURES = join(import.meta.dirname, '../fixtures')
export const FORMATS = fs.readdirSync(FIXTURES).filter((name) => name.startsWith('format-'))
export const WHOLE = { ok: true, damaged: [] }

/** The path of a copy that lasts as long as the test. */
export function unpack(format, name) {
  const path = temporaryPath()
  fs.writeFileSync(path, gunzipSync(fs.readFileSync(join(FIXTURES, format, `${name}.pgs.gz`))))
  return path
}

/** The format versions in a file's two superblocks. */
export function versionsOf(path) {
  const medium = arrayMedium(fs.readFileSync(path))
  return loadSuperblocks(medium, readHeader(medium).metadataEndBytes).map((copy) => decodeSuperblock(copy).version)
}

export const kindOf = (name) => name.split('-')[0]

export async function open(kind, path, options = {}) {
  return kept(await (kind === 'store' ? openStore : openVolume)(path, { passphrase, ...options }))
}

/** Calls `look` with the transaction manager of a file, which is only read. */
export async function lookInside(kind, path, look) {
  const { handle, manager } = await openInside(path, {
    passphrase,
    readOnly: true,
    size: kind === 'store' ? undefined : 0,
  })
  try {
    return look(manager)
  } finally {
    await handle.close()
  }
}

/** A store's own keys, or the start of a volume. */
export const contentsOf = (kind, handle) =>
  kind === 'store' ? [...handle.range()] : handle.read(0, BUSY_VOLUME_BYTES).toString('hex')

/** What `contentsOf` must give after these steps. It is worked out without the engine. */
export function expectedAfter(kind, steps) {
  const [entries, bytes] = [new Map(), Buffer.alloc(BUSY_VOLUME_BYTES)]
  const model = {
    transaction: (body) => body(),
    put: (key, value) => entries.set(key, value),
    delete: (key) => entries.delete(key),
    write: (offset, data) => bytes.set(data, offset),
  }
  for (const step of steps) step(model)
  return kind === 'store' ? [...entries].sort(([a], [b]) => (a < b ? -1 : 1)) : bytes.toString('hex')
}
