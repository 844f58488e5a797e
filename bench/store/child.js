// One store in a process of its own, so that its memory can be told. Rates are operations a second.
import { randomBytes } from 'node:crypto'
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { rate, seededRandom } from '../measure.js'
import { commitEach, fillBuffers, finishCycle } from './cycles.js'
import { bytesIn, ENTRY_BYTES, inKeyOrder, keyOf, keysOf, privateBytes, serve, zipfDraws } from './data.js'
import { ENGINES, WITH_SNAPSHOTS } from './engines.js'
import { Meter } from './meter.js'

const [name, root] = process.argv.slice(2)
const finalCount = Number(process.argv[4])
const PER_COMMIT = 1000
const SNAPSHOTS = 1000
const LONG_VALUES = 2000
const random = seededRandom(1)
const key = Buffer.alloc(16)
const value = randomBytes(100)
const longValue = randomBytes(65_536)
let db, folder, draws, meter
let keyCount = 0
let drawn = 0
let snapshots = 0

async function close() {
  await db?.close()
  db = undefined
}

async function open(part, keepsCache = true) {
  await close()
  folder = join(root, part)
  mkdirSync(folder, { recursive: true })
  db = await ENGINES[name](folder, { longValues: part === 'long', manyKeys: finalCount >= 1_000_000, keepsCache })
}

/** Opens the store with its default options, and starts to count what its commits cost. */
async function beginCommits() {
  await open('short', false)
  meter = new Meter(folder)
}

function get(index, length = value.length) {
  if (db.get(keyOf(index, key))?.length !== length) throw new Error(`${name} lost key ${index}`)
}

/** With another value each time, since a store may skip a write that changes nothing. */
function update(index) {
  value.writeUInt32LE(random() * 2 ** 32)
  return db.put(keyOf(index, key), value)
}

const any = (count = keyCount) => Math.floor(random() * count)
const commitSingles = () => commitEach(db.store, 100, () => update(any()))
const bufferPages = () => db.store.stats().dirtyPages
const popular = () => draws[drawn++ & (draws.length - 1)]

function getMany(count, pick) {
  for (let done = 0; done < count; done++) get(pick())
}

async function mixed(readsPerUpdate) {
  for (let done = 0; done < 20; done += readsPerUpdate + 1) {
    getMany(readsPerUpdate, popular)
    await update(popular())
  }
}

function takeSnapshots() {
  while (snapshots < (SNAPSHOTS * keyCount) / finalCount) {
    update(any())
    db.store.snapshots.create(`snapshot ${snapshots++}`)
  }
}

const loadSummary = () => ({ ...meter.summary(PER_COMMIT), fileBytes: bytesIn(folder) })

serve({
  /** Untimed. Sorted passes over random keys leave the nodes partly full, as single keys would, much sooner. */
  async fillTo(count) {
    if (db === undefined) await beginCommits()
    const indexes = inKeyOrder(keyCount, count - keyCount)
    for (let first = 0; first < indexes.length; first += 20_000) {
      const keys = Array.from(indexes.subarray(first, first + 20_000), (index) => keyOf(index))
      await db.putAll(keys, value)
    }
    keyCount = count
  },

  async load(count) {
    if (db === undefined) await beginCommits()
    await meter.turn(async () => {
      for (const end = keyCount + count; keyCount < end;) {
        const keys = keysOf(keyCount, PER_COMMIT)
        await meter.timeCommit(() => db.putAll(keys, value))
        keyCount += PER_COMMIT
        if (name === WITH_SNAPSHOTS) await meter.time(takeSnapshots)
      }
    })
  },

  /** The close counts as part of the load, since it merges what is still in the log. */
  async endLoad() {
    await meter.turn(() => meter.time(close))
    return loadSummary()
  },

  async endSampledLoad() {
    await close()
    return loadSummary()
  },

  beginPuts: beginCommits,
  bufferPages,

  /** The log grows to its lasting size in the first cycles. */
  async reachSteadyState() {
    for (let cycle = 0; cycle < 2; cycle++) await finishCycle(bufferPages, commitSingles)
  },

  put: (count) =>
    meter.turn(async () => {
      for (let done = 0; done < count; done++) await meter.timeCommit(() => update(any()))
    }),

  endPuts: () => meter.summary(1),

  /** It opens the store anew, which empties Pageseal's write buffers. */
  async warmUp(timeMs) {
    await open('short')
    draws = zipfDraws(keyCount, random)
    return rate(1000, () => getMany(1000, any), 4 * timeMs)
  },

  'random get': (timeMs) => rate(1000, () => getMany(1000, any), timeMs),

  /**
   * Encrypted lmdb keeps decrypted pages until its read transaction ends, at the next turn of the event loop. The
   * untimed gets here decrypt nearly every page, and the timed ones follow in the same turn.
   */
  unyieldingGet(timeMs) {
    getMany(keyCount, any)
    return rate(1000, () => getMany(1000, any), timeMs)
  },

  'YCSB A': (timeMs) => rate(20, () => mixed(1), timeMs),
  'YCSB B': (timeMs) => rate(20, () => mixed(19), timeMs),
  'YCSB C': (timeMs) => rate(1000, () => getMany(1000, popular), timeMs),

  scan: (timeMs) =>
    rate(
      keyCount,
      async () => {
        let bytes = 0
        await db.scan((key, value) => (bytes += key.length + value.length))
        if (bytes !== keyCount * ENTRY_BYTES) throw new Error(`${name} scanned ${bytes} bytes`)
      },
      timeMs,
    ),

  async 'get after open'() {
    await open('short')
    return rate(5000, () => getMany(5000, any))
  },

  fillBuffers: () => fillBuffers(db.store, commitSingles),
  memory: privateBytes,

  async loadLong() {
    await open('long')
    return rate(LONG_VALUES, async () => {
      for (let first = 0; first < LONG_VALUES; first += 100) await db.putAll(keysOf(first, 100), longValue)
    })
  },

  '64 KB get': (timeMs) => rate(1, () => get(any(LONG_VALUES), longValue.length), timeMs),

  async close() {
    await close()
    setImmediate(() => process.disconnect())
  },
})
