// One store in a process of its own, so that its memory can be told. Rates are operations a second.
import { randomBytes } from 'node:crypto'
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { rate, seededRandom } from '../measure.js'
import { bytesIn, inKeyOrder, keyOf, keysOf, privateBytes, serve, zipfDraws } from './data.js'
import { ENGINES, WITH_SNAPSHOTS } from './engines.js'

const [name, root] = process.argv.slice(2)
const PER_COMMIT = 1000
const SNAPSHOTS = 1000
const LONG_VALUES = 2000
const random = seededRandom(1)
const key = Buffer.alloc(16)
const value = randomBytes(100)
const longValue = randomBytes(65_536)
let db, folder, draws
let keyCount = 0
let drawn = 0
let snapshots = 0
let manyKeys = false

async function open(part) {
  await db?.close()
  folder = join(root, part)
  mkdirSync(folder, { recursive: true })
  db = await ENGINES[name](folder, { longValues: part === 'long', manyKeys })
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

serve({
  /** Untimed. Three sorted passes over random keys leave the nodes partly full, as single keys would, much sooner. */
  async prefill(count) {
    manyKeys = count > 1_000_000
    await open('short')
    for (const share = Math.ceil(count / 3); keyCount < count;) {
      const indexes = inKeyOrder(keyCount, Math.min(share, count - keyCount))
      for (let first = 0; first < indexes.length; first += 20_000) {
        await db.putAll(
          Array.from(indexes.subarray(first, first + 20_000), (index) => keyOf(index)),
          value,
        )
      }
      keyCount += indexes.length
    }
  },

  /** Returns seconds. */
  async load(count, total) {
    let seconds = 0
    for (const end = keyCount + count; keyCount < end; keyCount += PER_COMMIT) {
      const keys = keysOf(keyCount, PER_COMMIT)
      seconds += 1 / (await rate(1, () => db.putAll(keys, value)))
      while (name === WITH_SNAPSHOTS && snapshots < (SNAPSHOTS * (keyCount + PER_COMMIT)) / total) {
        update(any(keyCount + PER_COMMIT))
        db.store.snapshots.create(`snapshot ${snapshots++}`)
      }
    }
    return seconds
  },

  warmUp() {
    draws = zipfDraws(keyCount, random)
    return rate(1000, () => getMany(1000, any), 2000)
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

  'one durable put': (timeMs) => rate(1, () => update(any()), timeMs),
  'YCSB A': (timeMs) => rate(20, () => mixed(1), timeMs),
  'YCSB B': (timeMs) => rate(20, () => mixed(19), timeMs),
  'YCSB C': (timeMs) => rate(1000, () => getMany(1000, popular), timeMs),

  scan: (timeMs) =>
    rate(
      keyCount,
      async () => {
        let bytes = 0
        await db.scan((key, value) => (bytes += key.length + value.length))
        if (bytes !== keyCount * 116) throw new Error(`${name} scanned ${bytes} bytes`)
      },
      timeMs,
    ),

  async 'get after open'() {
    await open('short')
    return rate(5000, () => getMany(5000, any))
  },

  sizes: () => ({ file: bytesIn(folder), memory: privateBytes() }),

  async loadLong() {
    await open('long')
    return rate(LONG_VALUES, async () => {
      for (let first = 0; first < LONG_VALUES; first += 100) await db.putAll(keysOf(first, 100), longValue)
    })
  },

  '64 KB get': (timeMs) => rate(1, () => get(any(LONG_VALUES), longValue.length), timeMs),

  async close() {
    await db.close()
    setImmediate(() => process.disconnect())
  },
})
