import { expect } from 'vitest'
import { runChild } from './jobs.js'
import { create, marked, MODES_AND_MEDIA, PAGE } from './region.js'

/** Opens and closes regions in a child, with failed opens among them, and compares its resources early and late. */
export async function expectNoLeak(rounds) {
  const job = async ({ openRegion, attachRegion, KEY, fs, paths, medium, rounds }) => {
    const measure = async () => {
      for (let pass = 0; pass < 3; pass++) await new Promise((resolve) => setImmediate(resolve, globalThis.gc()))
      const { heapUsed, external } = process.memoryUsage()
      const mappings = fs
        .readFileSync('/proc/self/maps', 'utf8')
        .split('\n')
        .filter((line) => line.endsWith('/region'))
      return {
        descriptors: fs.readdirSync('/proc/self/fd').length,
        mappings: mappings.length,
        bytes: heapUsed + external,
      }
    }
    const measures = []
    for (let round = 1; round <= rounds; round++) {
      const path = paths[round % 2]
      const region = await openRegion(path, { key: KEY, medium, readOnly: round % 5 > 0, maxPlaintextBytes: 65_536 })
      region.withPages(0, 1, () => {})
      if (round % 25 === 0) {
        await (await attachRegion(region.share())).close()
        await openRegion(path, { key: KEY }).catch(() => {})
      }
      await region.close()
      if (round % 25 === 0) await openRegion(path, { key: Buffer.alloc(32) }).catch(() => {})
      if (round === 50 || round === rounds) measures.push(await measure())
    }
    return measures
  }
  const { medium } = MODES_AND_MEDIA.at(-1)
  const paths = [await create(marked(PAGE), { medium }), await create(marked(PAGE), { medium, mode: 'in-place' })]
  const [early, late] = await runChild(job, { paths, medium, rounds }, { flags: ['--expose-gc'] })
  expect(late).toMatchObject({ descriptors: early.descriptors, mappings: 0 })
  expect(late.bytes - early.bytes).toBeLessThan(2 * 2 ** 20)
}
