// Loads and single puts. A side is an engine's name, and the function that calls its process.
import { execFileSync } from 'node:child_process'
import { finishCycle } from './cycles.js'

const SAMPLES = 5
/** The first side gets this many puts in a turn, and the others a share of it. */
const TURN_PUTS = 1000
const BASELINE_SHARE = 0.25
const PEER_SHARE = 0.05

/** So that no earlier write is counted. */
const settleDisk = () => execFileSync('sync')

async function byName(sides, measure) {
  const results = {}
  for (const side of sides) results[side.name] = await measure(side)
  return results
}

/** One after another, since a store that compacts in the background would use the turns of the others. */
export function measureLoads(sides, keyCount) {
  return byName(sides, async ({ call }) => {
    settleDisk()
    await call('load', keyCount)
    return call('endLoad')
  })
}

/**
 * Estimates the loads of stores that would take too long. It times `sampleKeys` in the middle of each fifth of the
 * load, and puts the other keys in by sorted passes.
 */
export async function sampleLoads(sides, keyCount, sampleKeys) {
  const fillTo = async (count) => {
    await Promise.all(sides.map(({ call }) => call('fillTo', count)))
    settleDisk()
  }
  for (let sample = 0; sample < SAMPLES; sample++) {
    await fillTo(((sample + 0.5) * keyCount) / SAMPLES - sampleKeys / 2)
    for (const { call } of sides) await call('load', sampleKeys)
  }
  await fillTo(keyCount)
  return byName(sides, async ({ call }) => ({ ...(await call('endSampledLoad')), isSampled: true }))
}

/** The sides take turns until Pageseal has made at least `minPuts` puts, in whole cycles of its buffers. */
export async function measurePuts(ours, baseline, peers, minPuts) {
  const sides = [ours, baseline, ...peers]
  for (const { call } of sides) await call('beginPuts')
  await ours.call('reachSteadyState')
  settleDisk()
  let puts = 0
  const takeTurns = async () => {
    await baseline.call('put', TURN_PUTS * BASELINE_SHARE)
    for (const { call } of peers) await call('put', TURN_PUTS * PEER_SHARE)
    await ours.call('put', TURN_PUTS)
    puts += TURN_PUTS
  }
  while (puts < minPuts) await finishCycle(() => ours.call('bufferPages'), takeTurns)
  return byName(sides, ({ call }) => call('endPuts'))
}
