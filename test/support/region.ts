import { createHash } from 'node:crypto'
import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { addon } from '../../src/base/addon.js'
import { openRegion } from '../../src/index.js'
import { readHeader } from '../../src/luks/header/header.js'
import { Layout } from '../../src/scm/layout.js'
import { decodeSuperblock, loadSuperblocks } from '../../src/scm/superblock.js'
import { arrayMedium } from '../luks/support.js'
import { KEY } from './data.js'

export { CHEAP, failure, thrownBy } from '../luks/support.js'
export { KEY, MARKER, marked, PAGE } from './data.js'

export const MODES = ['sealed', 'in-place'] as const
export const HAS_PMEM = addon?.cache !== undefined && fs.existsSync('/dev/shm')
export const MEDIA = HAS_PMEM ? ['file', 'pmem'] : ['file']
export const MODES_AND_MEDIA = MODES.flatMap((mode) => MEDIA.map((medium) => ({ mode, medium })))

/** A path in a folder that lasts as long as the test. */
export function temporaryPath(medium = 'file') {
  const folder = fs.mkdtempSync(join(medium === 'pmem' ? '/dev/shm' : tmpdir(), 'pageseal-'))
  onTestFinished(() => fs.rmSync(folder, { recursive: true, force: true }))
  return join(folder, 'region')
}

/** Opens a region with `KEY` unless another secret is given, and closes it after the test at the latest. */
export async function open(target, options = {}) {
  const region = await openRegion(target, { ...('passphrase' in options ? {} : { key: KEY }), lanes: 4, ...options })
  onTestFinished(() => region.close().catch(() => {}))
  return region
}

/** Makes a closed region that holds `content`. */
export async function create(content, options = {}) {
  const path = temporaryPath(options.medium)
  const region = await open(path, { size: content.length, ...options })
  region.write(0, content)
  await region.close()
  return path
}

export async function contentOf(target, options = {}) {
  const region = await open(target, options)
  const content = region.read(0, region.size)
  await region.close()
  return content
}

/** The file as a kill at this moment would leave it. */
export function snapshot(path) {
  const copy = temporaryPath()
  fs.copyFileSync(path, copy)
  return copy
}

export function edit(path, change) {
  const bytes = fs.readFileSync(path)
  const medium = arrayMedium(bytes)
  const { metadataEndBytes } = readHeader(medium)
  const layout = new Layout(decodeSuperblock(loadSuperblocks(medium, metadataEndBytes)[0]), metadataEndBytes)
  change(bytes, layout, metadataEndBytes)
  fs.writeFileSync(path, bytes)
}

const hash = (bytes) => createHash('sha1').update(bytes).digest('hex')
export const hashOf = (path) => hash(fs.readFileSync(path))
export const holds = (path, bytes) => fs.readFileSync(path).includes(bytes)

/** A structural comparison of megabytes would take seconds. */
export function expectBytes(actual, expected) {
  if (Buffer.compare(actual, expected) === 0) return
  const at = actual.findIndex((byte, index) => byte !== expected[index])
  expect.fail(`${actual.length} bytes differ from the ${expected.length} expected, first at ${at}`)
}

export const eventually = (read) => expect.poll(read, { timeout: 60_000, interval: 5 })
