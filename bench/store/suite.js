import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { progress, sideBySide } from '../measure.js'
import { diskFolder, startChild } from './children.js'
import { ENCRYPTED_LMDB, ENGINES, OURS, WITH_SNAPSHOTS } from './engines.js'

const SLICES = 10
const TIMED_STEPS = ['YCSB C', 'scan', 'one durable put', 'YCSB A', 'YCSB B']

export const UNYIELDING_GET = 'random get, never yielding'

async function measureSize(keyCount, timedKeys, { rounds, timeMs, pattern }) {
  const small = keyCount === timedKeys
  const names = Object.keys(ENGINES).filter((name) => (small || name !== WITH_SNAPSHOTS) && pattern.test(name))
  const folder = diskFolder()
  const sides = []
  for (const [index, name] of names.entries())
    sides.push({ name, call: await startChild('child.js', [name, join(folder, `${index}`)]) })
  const results = {}
  const measure = async (step, times, only = names) => {
    progress(`store, ${keyCount} keys, ${step}`)
    const present = sides.filter(({ name }) => only.includes(name))
    return sideBySide(present, times, ({ call }) => call(step, timeMs))
  }

  progress(`store, ${keyCount} keys, load`)
  for (const { call } of sides) await call('prefill', keyCount - timedKeys)
  const seconds = sides.map(() => 0)
  for (let slice = 0; slice < SLICES; slice++) {
    for (const [index, { call }] of sides.entries()) seconds[index] += await call('load', timedKeys / SLICES, keyCount)
  }
  results.load = Object.fromEntries(names.map((name, index) => [name, timedKeys / seconds[index]]))
  await measure('warmUp', 1)
  results['random get'] = await measure('random get', rounds)
  if (small) results[UNYIELDING_GET] = await measure('unyieldingGet', rounds, [OURS, ENCRYPTED_LMDB])
  for (const step of TIMED_STEPS) results[step] = await measure(step, step === 'scan' && !small ? 1 : rounds)
  const sizes = await measure('sizes', 1)
  for (const kind of ['file', 'memory'])
    results[kind] = Object.fromEntries(names.map((name) => [name, sizes[name][kind]]))
  results['get after open'] = await measure('get after open', rounds)
  if (small) {
    const withoutSnapshots = names.filter((name) => name !== WITH_SNAPSHOTS)
    results['64 KB load'] = await measure('loadLong', 1, withoutSnapshots)
    results['64 KB get'] = await measure('64 KB get', rounds, withoutSnapshots)
  }
  await measure('close', 1)
  rmSync(folder, { recursive: true })
  return results
}

export async function run({ quick, engines = '' }) {
  const settings = { rounds: quick ? 1 : 5, timeMs: quick ? 20 : 300, pattern: new RegExp(engines) }
  const [small, large] = quick ? [10_000, 20_000] : [300_000, 3_000_000]
  return {
    [small]: await measureSize(small, small, settings),
    [large]: await measureSize(large, Math.min(small, 100_000), settings),
  }
}
