// Durable puts through the Level adapter, all at once and one after another.
import { PagesealLevel } from '../../dist/adapters/level.js'
import { median, progress } from '../measure.js'
import { keysOf } from './data.js'

const ROUNDS = 3
const value = Buffer.alloc(100, 1)

const WAYS = {
  'all at once': (db, keys) => Promise.all(keys.map((key) => db.put(key, value))),
  async 'one after another'(db, keys) {
    for (const key of keys) await db.put(key, value)
  },
}

/** How long `work` takes, and the longest that a timer of one millisecond has to wait meanwhile. */
async function timeWithPauses(work) {
  const startMs = performance.now()
  let [tickMs, pauseMs] = [startMs, 0]
  const tick = () => {
    pauseMs = Math.max(pauseMs, performance.now() - tickMs)
    tickMs = performance.now()
  }
  const timer = setInterval(tick, 1)
  await work()
  clearInterval(timer)
  tick()
  return { ms: tickMs - startMs, pauseMs }
}

export async function measureLevelPuts(path, count) {
  progress('scale, puts through Level')
  const db = new PagesealLevel(path, { key: Buffer.alloc(32, 7), keyEncoding: 'buffer', valueEncoding: 'buffer' })
  await db.open()
  const results = []
  let first = 0
  for (const [way, putAll] of Object.entries(WAYS)) {
    const samples = []
    for (let round = 0; round < ROUNDS; round++, first += count) {
      const keys = keysOf(first, count)
      samples.push(await timeWithPauses(() => putAll(db, keys)))
    }
    const middle = (field) => median(samples.map((sample) => sample[field]))
    results.push({ way, count, ms: middle('ms'), pauseMs: middle('pauseMs') })
  }
  await db.close()
  return results
}
