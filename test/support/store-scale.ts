// Checks that the quick tests run small and the long ones large.
import { expect } from 'vitest'
import { runChild } from './jobs.js'
import { MiB, pattern, store, temporaryPath } from './store.js'

export async function expectConstantSnapshots(sizeBytes) {
  const db = await store(temporaryPath())
  db.transaction(() => {
    for (let index = 0; index < sizeBytes / MiB; index++) db.put(String(index), pattern(MiB, index))
  })
  const pagesFor = (call) => {
    const before = db.stats().pagesWritten
    call()
    return db.stats().pagesWritten - before
  }
  const created = pagesFor(() => db.snapshots.create('full'))
  db.clear()
  expect([created, pagesFor(() => db.snapshots.revert('full'))]).toEqual([6, 0])
  expect(db.get('7').equals(pattern(MiB, 7))).toBe(true)
}

/** Opens and closes a store in a child, with failed opens among them, and compares its resources early and late. */
export async function expectNoStoreLeak(rounds) {
  const job = async ({ openStore, KEY, fs, path, rounds }) => {
    const measure = async () => {
      for (let pass = 0; pass < 3; pass++) await new Promise((resolve) => setImmediate(resolve, globalThis.gc()))
      const { heapUsed, external } = process.memoryUsage()
      const mappings = fs.readFileSync('/proc/self/maps', 'utf8').split(path).length - 1
      return { descriptors: fs.readdirSync('/proc/self/fd').length, mappings, bytes: heapUsed + external }
    }
    const first = await openStore(path, { key: KEY })
    first.snapshots.create('a')
    first.snapshots.setCheckpoints({ intervalMs: 3_600_000 })
    await first.close()
    const measures = []
    for (let round = 1; round <= rounds; round++) {
      const db = await openStore(path, { key: KEY, durability: 'lazy' })
      db.put('key', round)
      db.snapshots.open('a').range()
      db.range()
      if (round % 10 === 0) await db.overlay({ path: `${path}.missing`, create: false }).catch(() => db.overlay())
      await db.close()
      if (round % 10 === 0) await openStore(path, { key: Buffer.alloc(32) }).catch(() => {})
      if (round === 10 || round === rounds) measures.push(await measure())
    }
    return measures
  }
  const [early, late] = await runChild(job, { path: temporaryPath(), rounds }, { flags: ['--expose-gc'] })
  expect(late).toMatchObject({ descriptors: early.descriptors, mappings: 0 })
  expect(late.bytes - early.bytes).toBeLessThan(3 * MiB)
}
