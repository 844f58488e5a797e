import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { progress, sideBySide } from '../measure.js'
import { diskFolder, memoryFolder, startChild } from './children.js'
import { BARE_SYNC, ENCRYPTED_LMDB, ON_PMEM, OURS, PLAIN_LEVEL, REGION, STORES, WITH_SNAPSHOTS } from './engines.js'
import { measureLoads, measurePuts, sampleLoads } from './writes.js'

export const UNYIELDING_GET = 'random get, never yielding'

const FULL = { sizes: [300_000, 1_000_000, 3_000_000], rounds: 3, timeMs: 300, sampleKeys: 10_000, minPuts: 80_000 }
const QUICK = { sizes: [10_000, 20_000], rounds: 1, timeMs: 20, sampleKeys: 1000, minPuts: 1 }

/** With more, encrypted lmdb aborts in a load, on an assertion about its free list. */
const MAX_LMDB_KEYS = 1_000_000

async function startSides(names, folder, keyCount) {
  const start = async (name) => ({ name, call: await startChild('child.js', [name, join(folder, name), keyCount]) })
  return Promise.all(names.map(start))
}

async function stopSides(sides, folder) {
  for (const { call } of sides) await call('close')
  rmSync(folder, { recursive: true })
}

/** The rates of reads and of mixed work, and the memory that they leave in use. */
async function measureSteps(sides, keyCount, isSmall, { rounds, timeMs }) {
  const steps = {}
  const names = sides.map(({ name }) => name)
  const measure = async (step, times, only = names) => {
    progress(`store, ${keyCount} keys, ${step}`)
    const present = sides.filter(({ name }) => only.includes(name))
    return sideBySide(present, times, ({ call }) => call(step, timeMs))
  }
  await measure('warmUp', 1)
  steps['random get'] = await measure('random get', rounds)
  if (isSmall) steps[UNYIELDING_GET] = await measure('unyieldingGet', rounds, [OURS, ENCRYPTED_LMDB])
  steps['YCSB C'] = await measure('YCSB C', rounds)
  steps.scan = { ...(await measure('scan', isSmall ? rounds : 1)), ...(await measure('scan', rounds, [OURS])) }
  await measure('fillBuffers', 1, [OURS])
  for (const step of ['random get', 'scan']) steps[`${step}, buffer full`] = await measure(step, rounds, [OURS])
  for (const step of ['YCSB A', 'YCSB B']) steps[step] = await measure(step, rounds)
  steps.memory = await measure('memory', 1)
  steps['get after open'] = await measure('get after open', rounds)
  if (isSmall) {
    const withoutSnapshots = names.filter((name) => name !== WITH_SNAPSHOTS)
    steps['64 KB load'] = await measure('loadLong', 1, withoutSnapshots)
    steps['64 KB get'] = await measure('64 KB get', rounds, withoutSnapshots)
  }
  return steps
}

async function measureOnDisk(keyCount, isSmall, settings) {
  const isLeftOut = (name) =>
    (name === WITH_SNAPSHOTS && !isSmall) || (name === ENCRYPTED_LMDB && keyCount > MAX_LMDB_KEYS)
  const isWanted = (name) => name === OURS || (settings.pattern.test(name) && !isLeftOut(name))
  const folder = diskFolder()
  const [bare, ...sides] = await startSides([BARE_SYNC, ...STORES.filter(isWanted)], folder, keyCount)
  const loaded = sides.filter(({ name }) => isSmall || name === OURS || name === PLAIN_LEVEL)
  const sampled = sides.filter((side) => !loaded.includes(side))
  progress(`store, ${keyCount} keys, load`)
  const loads = await measureLoads(loaded, keyCount)
  Object.assign(loads, await sampleLoads(sampled, keyCount, settings.sampleKeys))
  progress(`store, ${keyCount} keys, one durable put`)
  // A few puts would not reach a merge, so the store with snapshots has no figure here.
  const [ours, ...peers] = sides.filter(({ name }) => name !== WITH_SNAPSHOTS)
  const puts = await measurePuts(ours, bare, peers, settings.minPuts)
  const steps = await measureSteps(sides, keyCount, isSmall, settings)
  await stopSides([bare, ...sides], folder)
  return { loads, puts, steps }
}

async function measureOnPmem(keyCount, { minPuts }) {
  progress(`store, ${keyCount} keys, pmem`)
  const folder = memoryFolder()
  const [ours, region] = await startSides([ON_PMEM, REGION], folder, keyCount)
  await measureLoads([ours], keyCount)
  const puts = await measurePuts(ours, region, [], minPuts)
  await stopSides([ours, region], folder)
  return puts
}

export async function run({ quick, engines = '', keys }) {
  const settings = { ...(quick ? QUICK : FULL), pattern: new RegExp(engines) }
  const [small, medium] = settings.sizes
  const results = {}
  for (const keyCount of keys?.split(',').map(Number) ?? settings.sizes) {
    results[keyCount] = await measureOnDisk(keyCount, keyCount <= small, settings)
    if (keyCount <= medium) results[keyCount].pmemPuts = await measureOnPmem(keyCount, settings)
  }
  return results
}
