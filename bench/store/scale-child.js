import { openStore } from '../../dist/index.js'
import { privateBytes, serve } from './data.js'

const [path] = process.argv.slice(2)
const options = { key: Buffer.alloc(32, 7), valueEncoding: 'binary' }
const value = Buffer.alloc(100, 1)
const keyOf = (index) => String(index).padStart(16, '0')
let store

serve({
  async fill(keyCount) {
    store = await openStore(path, options)
    for (let first = 0; first < keyCount; first += 100_000) {
      store.transaction(() => {
        for (let index = first; index < first + 100_000; index++) store.put(keyOf(index), value)
      })
    }
  },

  crash() {
    for (let index = 0; index < 100; index++) store.put(keyOf(index * 997), value)
    process.kill(process.pid, 'SIGKILL')
  },

  async recover() {
    const times = [performance.now()]
    store = await openStore(path, options)
    if (!store.recovery.crashed || !store.has(keyOf(0))) throw new Error('The store did not come back from a crash')
    times.push(performance.now())
    store.put(keyOf(1), value)
    return { openMs: times[1] - times[0], firstPutMs: performance.now() - times[1] }
  },

  /** How far the process's own memory rises during a full scan. */
  scan() {
    globalThis.gc()
    const before = privateBytes()
    let [count, peak] = [0, before]
    for (const [key] of store.range())
      if (key === keyOf(count) && ++count % 20_000 === 0) peak = Math.max(peak, privateBytes())
    return { count, scanBytes: peak - before }
  },
})
