import { describe, expect, test } from 'vitest'
import { CASES, selectCases } from '../../../src/campaign/cases.js'
import { runCampaign } from '../../../src/campaign/run.js'

describe('a small share of every region case', () => {
  const themes = [...new Set(selectCases('region').map(({ name }) => name.split('/')[1]))]
  const shares = new Map()

  /** Runs a theme once, for whichever test asks first. */
  function shareOf(theme) {
    if (!shares.has(theme)) shares.set(theme, runCampaign(selectCases(`region/${theme}`), { seed: 1, scale: 0.02 }))
    return shares.get(theme)
  }

  test.each(themes)('%s', async (theme) => {
    const result = await shareOf(theme)
    if (result.shown.failure) throw new Error(result.shown.caseName, { cause: result.shown.failure })
    expect(result.trials).toBe(8)
    expect(result.distinctImages).toBeGreaterThan(15)
  })

  test("reaches each row of the paper's recovery table for each operation, and the rarer situations", async () => {
    const reached = new Set()
    for (const theme of themes)
      for (const situation of Object.keys((await shareOf(theme)).reached)) reached.add(situation)
    const rows = ['none', 'copy finished', 'crypto finished']
    const wanted = [
      ...['encrypt', 'decrypt', 'write-back'].flatMap((name) => [...rows, 'run'].map((row) => `${name}: ${row}`)),
      ...['rotate: copy finished', 'rotate: crypto finished', 'rotation resumed'],
      ...['encrypt: scattered batch', 'write-back: scattered batch', 'two lanes interrupted', 'read-only replay'],
      ...['creation: unfinished', 'keys: old secrets', 'keys: new secrets', 'reopened after a fault'],
    ]
    expect(wanted.filter((situation) => !reached.has(situation))).toEqual([])
  })
})

describe('the runner', () => {
  /** Publishes a flag and the value behind it. From seed to seed it may forget the fence between. */
  const toy = (name, forgets = () => false) => ({
    name,
    images: 50,
    build: (seed) => ({
      labels: { areas: [{ name: 'the flag', offset: 0, length: 8 }] },
      options: {
        model: 'pmem',
        size: 128,
        workload(medium) {
          medium.storeWord(64, BigInt(seed))
          medium.flush(64, 8)
          if (!forgets(seed)) medium.fence()
          medium.storeWord(0, 1n)
        },
        check: (medium) => expect(medium.loadWord(0) === 0n || medium.loadWord(64) !== 0n).toBe(true),
      },
    }),
  })
  const toys = [toy('a'), toy('b'), toy('c')]

  async function trialsOf(options) {
    const trials = []
    await runCampaign(toys, { seed: 5, ...options, onTrial: ({ caseName, seed }) => trials.push(`${caseName}${seed}`) })
    return trials
  }

  test('shards share out the trials of the whole', async () => {
    const whole = await trialsOf({ rounds: 4 })
    const shards = await Promise.all([1, 2].map((index) => trialsOf({ rounds: 4, shard: { index, count: 2 } })))
    expect(new Set(whole).size).toBe(12)
    expect(shards.map(({ length }) => length)).toEqual([6, 6])
    expect(shards.flat().sort()).toEqual(whole.sort())
  })

  test('goes on until it has the images, or its time is up', async () => {
    expect(await runCampaign(toys, { seed: 1, images: 20 })).toMatchObject({
      images: 21,
      distinctImages: 21,
      trials: 7,
    })
    expect(await runCampaign(toys, { seed: 1, timeBudgetMs: 0 })).toMatchObject({ images: 0, shown: undefined })
  })

  test('stops at a failure, which its case and seed repeat alone', async () => {
    const flawed = toy('flawed', (seed) => seed % 16 === 0)
    const { shown, trials } = await runCampaign([...toys, flawed], { seed: 1, rounds: 500 })
    expect(trials).toBeGreaterThan(4)
    expect(shown.caseName).toBe('flawed')
    expect(shown.html()).toContain('the flag')
    const again = await runCampaign([flawed], { seed: shown.seed })
    expect(again.shown.failure.message).toBe(shown.failure.message)
  })

  test('reports a workload that fails by itself', async () => {
    const { shown } = await runCampaign([toy('broken', () => JSON.parse('{'))], { seed: 1 })
    expect(shown.failure.message).toMatch(/^The workload failed without a crash: SyntaxError/)
  })

  test('has a name of its own for each case', () => {
    expect(CASES.filter(({ name }) => selectCases(name).length !== 1)).toEqual([])
  })
})
