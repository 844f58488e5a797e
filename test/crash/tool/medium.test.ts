import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { explore, intercept, interleave, simulate } from '../../../src/crash/index.js'
import { environmentOf, randomBytes } from '../../../src/scm/environment.js'
import { persist } from '../../../src/scm/media/medium.js'
import { filled, muteProcessWarnings, observe, persistWord, words } from './support.js'

muteProcessWarnings()

const draw = (medium) => Buffer.from(randomBytes(environmentOf(medium), 12)).toString('hex')

describe('bytes', () => {
  test('loads, searches and page lists agree with a plain buffer', () => {
    // Around the borders of a page and of a group of pages.
    const offset = fc.tuple(fc.constantFrom(4096, 64 * 4096), fc.integer({ min: -6, max: 6 })).map(([a, b]) => a + b)
    const step = fc.tuple(offset, fc.constantFrom('ab', 'cd', 'abcd', '\0\0', 'cut'))
    const property = fc.property(fc.array(step), (steps) => {
      const plain = Buffer.alloc(66 * 4096)
      const medium = simulate({ size: plain.length })
      for (const [at, text] of steps) {
        if (text === 'cut') [at, plain.length].forEach((size) => medium.resize(size))
        else medium.store(at, Buffer.from(text))
        if (text === 'cut') plain.fill(0, at)
        else plain.write(text, at)
        for (const marker of ['abcd', 'd\0\0']) expect(medium.indexOf(marker)).toBe(plain.indexOf(marker))
      }
      expect(plain.equals(medium.load(0, plain.length))).toBe(true)
      const used = [0, 1, 63, 64].filter((page) => plain.subarray(page * 4096, page * 4096 + 4096).some(Boolean))
      expect(medium.nonZeroPages()).toEqual(used)
    })
    fc.assert(property, { seed: 3, numRuns: 100 })
  })

  test('a store copies its argument, and a load returns a copy', async () => {
    const workload = (medium) => {
      const bytes = Buffer.from([1])
      persist(medium, 0, bytes)
      bytes.fill(2)
      medium.load(0, 8).fill(3)
    }
    expect((await observe('pmem', workload, words(0))).atEnd).toEqual(['1'])
  })

  test('offsets past 4 GiB work', async () => {
    const [size, at] = [2 ** 33, 2 ** 33 - 8]
    expect((await observe('pmem', (medium) => medium.storeWord(at, 1n), words(at), { size })).atEnd).toEqual(['0', '1'])
  })

  test.each([
    [(medium) => medium.load(60, 8), RangeError],
    [(medium) => medium.store(-1, filled(1, 1)), RangeError],
    [(medium) => medium.flush(0, 65), RangeError],
    [(medium) => medium.loadWord(4), RangeError],
    [(medium) => medium.storeWord(0, -1n), RangeError],
    [(medium) => medium.indexOf(''), RangeError],
    [(medium) => medium.resize(0.5), RangeError],
    [(medium) => medium.storeWord(0, 1), TypeError],
    [(medium) => medium.stream(0, 'text'), TypeError],
    [() => simulate({ sise: 1 }), TypeError],
  ])('wrong call %# is refused', (call, type) => expect(() => call(simulate({ size: 64 }))).toThrow(type))
})

describe('environment', () => {
  test('randomness replays from the seed, and differs in every run, restart and check', async () => {
    async function drawn(seed) {
      const values = []
      await explore({
        ...{ model: 'pmem', size: 128, seed, depth: 2, faults: true, warnings: false },
        setup: (medium) => values.push(draw(medium)),
        workload(medium) {
          values.push(draw(medium), draw(medium.thread(1)))
          medium = medium.restart()
          values.push(draw(medium))
          persistWord(medium, 0, 1n)
        },
        check(medium) {
          values.push(draw(medium))
          persistWord(medium, 64, medium.loadWord(64) + 1n)
        },
      })
      return values
    }
    const [first, again, other] = [await drawn(1), await drawn(1), await drawn(2)]
    expect(again).toEqual(first)
    expect(first.length).toBeGreaterThan(30)
    expect(new Set([...first, ...other]).size).toBe(first.length + other.length)
  })

  test('timers fire only when asked, in order, and move the clock', () => {
    const medium = simulate()
    const { setTimer, now } = environmentOf(medium)
    const [start, fired] = [now(), []]
    const tick = () => (fired.push(now() - start), setTimer(tick, 100))
    setTimer(tick, 100)
    setTimer(() => fired.push('early'), 10)
    setTimer(() => fired.push('cancelled'), 20)()
    expect(fired).toEqual([])
    expect(medium.runTimers()).toBe(2)
    expect(medium.runTimers(250)).toBe(2)
    expect([...fired, now() - start]).toEqual(['early', 100, 200, 300, 350])
  })

  test('a restart drops timers and disables the old medium', () => {
    const old = simulate({ size: 8 })
    const thread = old.thread(1)
    environmentOf(old).setTimer(() => {}, 1)
    expect(old.restart().runTimers()).toBe(0)
    for (const dead of [old, thread]) expect(() => dead.storeWord(0, 1n)).toThrow('killed process')
  })

  test('all images share one memo, and so do runs that are given one', async () => {
    const [memo, seen] = [new Map(), new Set()]
    const note = (medium) => (seen.add(environmentOf(medium).memo), medium.storeWord(0, 1n))
    for (const given of [memo, memo, undefined]) {
      await explore({ model: 'disk', size: 8, memo: given, workload: note, check: note })
    }
    expect(seen.size).toBe(2)
    expect(seen.has(memo)).toBe(true)
  })
})

describe('wrappers', () => {
  const withoutFence = (target, key) => (key === 'fence' ? () => {} : target[key])

  test.each([
    ['Object.create', (medium) => Object.assign(Object.create(medium), { fence() {} })],
    ['a Proxy', (medium) => new Proxy(medium, { get: withoutFence })],
    ['intercept', (medium) => intercept(medium, ({ kind }, proceed) => kind === 'fence' || proceed())],
  ])('%s can drop a fence and keeps the rest', async (_, wrap) => {
    const workload = (medium) => {
      const wrapped = wrap(medium)
      expect(environmentOf(wrapped)).toBe(environmentOf(medium))
      persistWord(wrapped, 0, 1n)
      wrapped.resize(8192)
      expect([wrapped.size, wrapped.runTimers(), wrapped.nonZeroPages()]).toEqual([8192, 0, [0]])
    }
    expect((await observe('pmem', workload, words(0))).atEnd).toEqual(['0', '1'])
  })

  test('intercept counts by kind across threads and restarts, and names the call site', () => {
    const [seen, sources] = [[], []]
    const medium = intercept(simulate({ size: 64 }), ({ kind, index, thread, offset, length, source }, proceed) => {
      seen.push(`${kind} ${index} ${thread} ${offset} ${length}`)
      sources.push(source())
      proceed()
    })
    persist(medium.thread(2), 8, filled(3, 1))
    medium.restart().fence()
    expect(seen).toEqual(['store 0 2 8 3', 'flush 0 2 8 3', 'fence 0 2 0 0', 'fence 1 0 0 0'])
    const line = Number(/medium\.test\.ts:(\d+)$/.exec(sources[0])[1])
    expect(sources.map((source) => source.split(':').at(-1) - line)).toEqual([0, 0, 0, 1])
  })

  test.each([
    [[], '00001111'],
    [[{ after: 1, lane: 0 }], '01100011'],
    [[{ after: 2, lane: 0 }], '00111100'],
  ])('interleave follows the schedule %j', (schedule, expected) => {
    let order = ''
    function* lane(medium) {
      for (let step = 0; step < 2; step++) {
        medium.fence()
        medium.fence()
        yield
      }
    }
    const medium = intercept(simulate(), ({ thread }) => (order += thread))
    interleave(medium, [lane, lane], schedule)
    expect(order).toBe(expected)
  })

  test('one lane cannot catch the error of another', () => {
    function* catching(medium) {
      expect(() => medium.fence()).not.toThrow()
      yield
    }
    const throwing = () => ({ next: () => JSON.parse('') })
    expect(() => interleave(simulate(), [catching, throwing], [{ after: 0, lane: 0 }])).toThrow(SyntaxError)
  })
})
