// What must not depend on a store's size: opening after a crash, memory, and the cost of a snapshot. And what counting
// and clearing cost, and many puts at once through an adapter.
import { randomBytes } from 'node:crypto'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { openVolume } from '../../dist/index.js'
import { median, progress } from '../measure.js'
import { diskFolder, startChild } from './children.js'
import { measureLevelPuts } from './level-puts.js'

/** V8 lets its young generation grow while a process is busy. With that held small, what remains is the store's. */
const SMALL_YOUNG_GENERATION = '--max-semi-space-size=4'

const kill = (call) => call('kill').catch(() => {})

/** Runs a step in a new process, and kills that before its timers can do anything. */
async function runAlone(start, step, ...args) {
  const call = await start()
  const result = await call(step, ...args)
  await kill(call)
  return result
}

async function measureRecovery(start, keysPerCommit) {
  await runAlone(start, 'fillLog', keysPerCommit)
  // An open merges nothing, so each finds the same log.
  const samples = [await runAlone(start, 'recover'), await runAlone(start, 'recover')]
  const call = await start()
  samples.push(await call('recover'))
  const firstPutMs = await call('put')
  await call('close')
  await kill(call)
  const middle = (field) => median(samples.map((sample) => sample[field]))
  return { keysPerCommit, openMs: middle('openMs'), bufferBytes: middle('bufferBytes'), firstPutMs }
}

async function measureSnapshots(path, size) {
  progress(`scale, snapshots of ${size} bytes`)
  const volume = await openVolume(path, { key: randomBytes(32), size })
  const block = randomBytes(2 ** 20)
  for (let offset = 0; offset < size; offset += block.length) volume.write(offset, block)
  const cost = (operation) => {
    const [pages, startMs] = [volume.stats().pagesWritten, performance.now()]
    operation()
    return { pages: volume.stats().pagesWritten - pages, ms: performance.now() - startMs }
  }
  const create = cost(() => volume.snapshots.create('before'))
  volume.write(0, randomBytes(2 ** 20))
  const revert = cost(() => volume.snapshots.revert('before'))
  await volume.close()
  return { size, create, revert }
}

export async function run({ quick }) {
  const folder = diskFolder()
  const results = { recovery: [], memory: [], ranges: [], snapshots: [] }
  const [small, medium, large] = quick ? [20_000, 40_000, 60_000] : [100_000, 3_000_000, 10_000_000]
  for (const keyCount of [small, medium, large]) {
    progress(`scale, ${keyCount} keys`)
    const start = () => startChild('scale-child.js', [join(folder, `${keyCount}`), keyCount])
    const copy = join(folder, 'copy')
    const startSmall = () => startChild('scale-child.js', [copy, keyCount], [SMALL_YOUNG_GENERATION])
    const smallLoadBytes = await runAlone(startSmall, 'load')
    rmSync(copy)
    results.memory.push({
      keyCount,
      smallLoadBytes,
      loadBytes: await runAlone(start, 'load'),
      scanBytes: await runAlone(start, 'scan'),
      ...(await runAlone(start, 'idle')),
    })
    for (const keysPerCommit of keyCount === medium ? [] : [1, 1000]) {
      results.recovery.push({ keyCount, ...(await measureRecovery(start, keysPerCommit)) })
    }
    if (keyCount !== large) results.ranges.push({ keyCount, ...(await runAlone(start, 'ranges')) })
  }
  results.level = await measureLevelPuts(join(folder, 'level'), quick ? 300 : 3000)
  for (const size of [10 * 2 ** 20, quick ? 2 ** 24 : 2 ** 30])
    results.snapshots.push(await measureSnapshots(join(folder, `${size}`), size))
  return results
}
