// npm start [-- FILE]: puts a real file into a region, kills the writer, recovers, and compares hashes. Then it
// kills the writer of a store, and checks every commit.
import fs from 'node:fs'
import os from 'node:os'
import { join, resolve } from 'node:path'
import { openRegion } from 'pageseal'
import { regionAct } from './region-act.js'
import { describeSource, quote } from './source.js'
import { storeAct } from './store-act.js'
import { killWriters } from './writers.js'

const TMPFS = '/dev/shm'
const SPARE_BYTES = 64 * 2 ** 20

let folder

/** Persistent memory is simulated on tmpfs, with real cache flushes and fences, where the host allows it. */
async function chooseMedium(sizeBytes) {
  try {
    const { bavail, bsize } = fs.statfsSync(TMPFS)
    if (Math.min(bavail * bsize, os.freemem()) > 2 * sizeBytes + SPARE_BYTES) {
      folder = fs.mkdtempSync(join(TMPFS, 'pageseal-demo-'))
      return await probe('pmem')
    }
  } catch (error) {
    if (!['UNSUPPORTED', 'ENOENT', 'EACCES', 'EROFS'].includes(error.code)) throw error
    cleanUp()
  }
  folder = fs.mkdtempSync(join(os.tmpdir(), 'pageseal-demo-'))
  return probe('file')
}

async function probe(medium) {
  const path = join(folder, 'probe.pgs')
  const region = await openRegion(path, { key: crypto.getRandomValues(new Uint8Array(32)), size: 0, medium })
  const stats = region.stats()
  await region.close()
  fs.rmSync(path)
  return stats
}

function cleanUp() {
  killWriters()
  if (folder !== undefined) fs.rmSync(folder, { recursive: true, force: true })
}

async function main([file, ...rest]) {
  if (rest.length > 0) throw new Error('Give one file at most: npm start -- FILE')
  // npm runs scripts in the package's folder, and leaves the user's own in INIT_CWD.
  const source = await describeSource(file ? resolve(process.env.INIT_CWD ?? '', file) : process.execPath)
  const { engine, medium } = await chooseMedium(source.sizeBytes)
  console.log(`File    ${quote(source.path)}, ${source.sizeBytes} bytes`)
  console.log(`Engine  ${engine}`)
  console.log(`Medium  ${medium === 'pmem' ? 'pmem, simulated on tmpfs' : 'an ordinary file'}`)

  const failures = []
  for (const mode of ['in-place', 'sealed']) failures.push(...(await regionAct({ mode, source, folder, medium })))
  failures.push(...(await storeAct({ folder, medium })))
  if (failures.length > 0) throw new Error(`FAILED: ${failures.join('; ')}`)
  console.log('\nEvery byte survived.')
}

process.on('exit', cleanUp)
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => process.exit(128 + os.constants.signals[signal]))
}
process.stdout.on('error', () => process.exit(1))
try {
  await main(process.argv.slice(2))
} catch (error) {
  console.error(`crash demo: ${error.message}`)
  process.exitCode = 1
}
