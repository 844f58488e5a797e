import { setTimeout } from 'node:timers/promises'
import { openStore } from '../../dist/index.js'
import { median, seededRandom } from '../measure.js'
import { commitEach, fillBuffers } from './cycles.js'
import { privateBytes, serve } from './data.js'
import { CACHE_BYTES } from './engines.js'

const [path, keyCount] = [process.argv[2], Number(process.argv[3])]
const PER_COMMIT = 1000
/** Every key with a multiple of this as its number comes at the end of the load, in no order. */
const LATE_STRIDE = 20
/** A prime, so its multiples visit every late key once. */
const SCATTER = 1_000_003
const options = {
  key: Buffer.alloc(32, 7),
  keyEncoding: 'binary',
  valueEncoding: 'binary',
  maxPlaintextBytes: CACHE_BYTES,
}
const key = Buffer.alloc(16)
const value = Buffer.alloc(100, 1)
const random = seededRandom(process.pid)
let store

function keyOf(index) {
  key.writeUInt32BE(index, 12)
  return key
}

function putAny() {
  store.put(keyOf(Math.floor(random() * keyCount)), value)
}

function commit(first, indexAt) {
  store.transaction(() => {
    for (let at = first; at < first + PER_COMMIT; at++) store.put(keyOf(indexAt(at)), value)
  })
}

/** How far the process's own memory rises during `work`, which calls its argument now and then. */
async function addedMemory(work) {
  globalThis.gc()
  const before = privateBytes()
  let peak = before
  await work(() => (peak = Math.max(peak, privateBytes())))
  return peak - before
}

function timed(work) {
  const startMs = performance.now()
  work()
  return performance.now() - startMs
}

function walkKeys() {
  let count = 0
  for (const keys = store.rangeKeys(); !keys.next().done;) count++
  return count
}

/** Milliseconds for a count, and then for a loop over the same keys. */
function timeCounts() {
  const counts = []
  const [callMs, loopMs] = [() => store.count(), walkKeys].map((count) => timed(() => counts.push(count())))
  if (counts[0] !== counts[1]) throw new Error(`count gave ${counts[0]} for ${counts[1]} keys`)
  return { callMs, loopMs }
}

const medians = (samples) => ({
  callMs: median(samples.map(({ callMs }) => callMs)),
  loopMs: median(samples.map(({ loopMs }) => loopMs)),
})

/** The same for removing a tenth of the keys each way. */
async function timeClears(turn) {
  const [first, second] = [0, 1].map((side) => {
    const [gte, lt] = [0, 1].map((end) => Buffer.from(keyOf(((2 * turn + side + end) * keyCount) / 10)))
    return { gte, lt }
  })
  const callMs = timed(() => store.clear(first))
  const loopMs = timed(() => {
    store.transaction(() => {
      for (const found of store.rangeKeys(second)) store.delete(found)
    })
  })
  await store.close()
  store = await openStore(path, options)
  return { callMs, loopMs }
}

serve({
  /** Most keys come in order, since ten million random ones would take minutes. */
  load: () =>
    addedMemory(async (look) => {
      store = await openStore(path, options)
      const lateCount = keyCount / LATE_STRIDE
      const parts = [
        [keyCount - lateCount, (at) => at + Math.floor(at / (LATE_STRIDE - 1)) + 1],
        [lateCount, (at) => ((at * SCATTER) % lateCount) * LATE_STRIDE],
      ]
      for (const [count, indexAt] of parts) {
        for (let first = 0; first < count; first += PER_COMMIT) {
          commit(first, indexAt)
          look()
        }
      }
      await store.close()
    }),

  scan: () =>
    addedMemory(async (look) => {
      store = await openStore(path, options)
      let count = 0
      for (const [found] of store.range()) if (keyOf(count).equals(found) && ++count % 20_000 === 0) look()
      if (count !== keyCount) throw new Error(`The scan found ${count} of ${keyCount} keys`)
      await store.close()
    }),

  /** What remains of the memory that writing and reading have added, once `idleMs` has passed a few times. */
  async idle() {
    const before = privateBytes()
    store = await openStore(path, options)
    for (let done = 0; done < keyCount / 20; done += PER_COMMIT) commit(0, () => Math.floor(random() * keyCount))
    walkKeys()
    const busyBytes = privateBytes() - before
    do await setTimeout(1000)
    while (store.stats().plaintextPages > 0)
    const idleBytes = privateBytes() - before
    await store.close()
    return { busyBytes, idleBytes }
  },

  /** It removes most of the keys. */
  async ranges() {
    store = await openStore(path, options)
    const count = medians([timeCounts(), timeCounts(), timeCounts()])
    await fillBuffers(store, async () => commit(0, () => Math.floor(random() * keyCount)))
    const countBuffered = timeCounts()
    await store.close()
    store = await openStore(path, options)
    const clear = medians([await timeClears(0), await timeClears(1), await timeClears(2)])
    await store.close()
    return { count, countBuffered, clear }
  },

  async fillLog(keysPerCommit) {
    store = await openStore(path, options)
    const putSome = () => {
      for (let done = 0; done < keysPerCommit; done++) putAny()
    }
    await fillBuffers(store, () => commitEach(store, Math.ceil(100 / keysPerCommit), putSome))
  },

  async recover() {
    const startMs = performance.now()
    store = await openStore(path, options)
    if (!store.recovery.crashed || !store.has(keyOf(0))) throw new Error('The store did not come back from a crash')
    return { openMs: performance.now() - startMs, bufferBytes: store.stats().dirtyPages * 4096 }
  },

  /** Returns milliseconds. */
  put() {
    const startMs = performance.now()
    putAny()
    return performance.now() - startMs
  },

  close: () => store.close(),
  kill: () => process.kill(process.pid, 'SIGKILL'),
})
