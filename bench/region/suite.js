// The paper's figures 8 and 9, and the scaling over threads. Results are in bytes a second.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { Worker } from 'node:worker_threads'
import { progress, rate, sideBySide } from '../measure.js'
import { memoryFolder } from '../store/children.js'
import { PATTERNS, RECORDS_KB, recordsOf } from './patterns.js'
import { cipherAlone, openBenchRegion, openSides } from './sides.js'

async function measurePatterns(folder, sizeBytes, rounds) {
  const sides = await openSides(folder, sizeBytes)
  const results = {}
  for (const pattern of PATTERNS) {
    results[pattern] = {}
    for (const kb of RECORDS_KB) {
      progress(`region, ${pattern}, ${kb} KB`)
      const job = { pattern, records: recordsOf(pattern, kb * 1024, sizeBytes), buffer: randomBytes(kb * 1024) }
      const present = kb === 64 && pattern.endsWith('read') ? [...sides, cipherAlone()] : sides
      results[pattern][kb] = await sideBySide(present, rounds, (side) => side.measure(job))
    }
  }
  for (const side of sides) await side.close?.()
  return results
}

/** One pass of random 4 KB records, by one worker and shared between two. */
async function measureWorkers(path, sizeBytes, rounds, mode, warm) {
  const region = await openBenchRegion(path, sizeBytes, mode, warm)
  const workers = [0, 1].map(() => new Worker(new URL('worker.js', import.meta.url), { workerData: region.share() }))
  const pass = async (team, pattern) => {
    team.forEach((worker, part) => worker.postMessage({ pattern, part, parts: team.length }))
    await Promise.all(team.map((worker) => once(worker, 'message')))
    if (!warm) region.seal()
  }
  // Each thread has a mapping of its own to touch.
  for (const worker of workers) await pass([worker], 'randwrite')
  const teams = [
    { name: 'one', team: workers.slice(0, 1) },
    { name: 'two', team: workers },
  ]
  const results = {}
  for (const pattern of warm ? ['randread'] : ['randread', 'randwrite']) {
    const name = `${mode} ${warm ? 'warm' : 'cold'} ${pattern}`
    progress(`workers, ${name}`)
    results[name] = await sideBySide(teams, rounds, ({ team }) => rate(sizeBytes, () => pass(team, pattern), 300))
  }
  for (const worker of workers) worker.postMessage({})
  await Promise.all(workers.map((worker) => once(worker, 'exit')))
  await region.close()
  rmSync(path)
  return results
}

export async function run({ quick }) {
  const [sizeBytes, rounds] = quick ? [2 ** 24, 1] : [2 ** 30, 3]
  const folder = memoryFolder()
  const patterns = await measurePatterns(folder, sizeBytes, rounds)
  const workers = {}
  for (const [mode, warm] of [
    ['sealed', true],
    ['sealed', false],
    ['in-place', false],
  ]) {
    Object.assign(workers, await measureWorkers(join(folder, 'shared'), sizeBytes, rounds, mode, warm))
  }
  return { patterns, workers }
}
