import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { explore, interleave, renderReport, scenarios } from '../../../src/crash/index.js'
import { environmentOf, randomBytes } from '../../../src/scm/environment.js'
import { filled, MODELS, muteProcessWarnings, persistWord } from './support.js'

muteProcessWarnings()

function codeAt(source) {
  const [, file, line] = /^(.*):(\d+)$/.exec(source)
  return readFileSync(file, 'utf8').split('\n')[line - 1].trim()
}

const needle = {
  model: 'pmem',
  size: 65536,
  workload(medium, mark) {
    for (let page = 1; page < 8; page++) medium.stream(page * 4096, filled(4096, 1))
    mark('saved')
  },
  check: (medium, marks) => assert(marks.length === 0 || medium.load(3 * 4096 + 520, 1)[0] === 1, 'gone'),
}

describe('a failure', () => {
  test.each(MODELS)('under %s shrinks to the one atom that matters, with its source line', async (model) => {
    const { failure, exhaustive } = await explore({ ...needle, model })
    const [offset, length] = model === 'disk' ? [3 * 4096 + 512, 512] : [3 * 4096 + 520, 8]
    expect(failure.crashes).toMatchObject([
      { kind: 'power', point: 8, lost: [{ operation: 'stream', offset, length }] },
    ])
    expect(codeAt(failure.crashes[0].lost[0].source)).toContain('medium.stream(page * 4096')
    expect(failure.message).toMatch(
      /3 stream 0x3000, 4,096 bytes +\S+findings.test.ts:\d+ {2}<- LOST \d+ bytes at 0x32/,
    )
    expect(failure).toMatchObject({ marks: ['saved'], seed: 1, cause: { message: 'gone' } })
    expect(exhaustive).toBe(false)
  })

  test('shrinks both of two crashes', async () => {
    const { failure } = await explore({
      ...needle,
      depth: 2,
      kills: false,
      workload: (medium, mark) => (medium.stream(0, filled(4096, 1)), mark('first')),
      check(medium, marks, mark) {
        assert(marks.length < 2 || medium.loadWord(4096 + 80) !== 0n)
        if (marks.length !== 1 || medium.loadWord(40) !== 0n) return
        medium.stream(4096, filled(4096, 1))
        mark('second')
      },
    })
    const lost = failure.crashes.map((crash) => crash.lost)
    expect(lost).toMatchObject([[{ offset: 40, length: 8 }], [{ offset: 4096 + 80, length: 8 }]])
  })

  test('names a lost resize', async () => {
    const workload = (medium, mark) => (medium.resize(99), mark('grown'))
    const check = (medium, marks) => assert(marks.length === 0 || medium.size === 99)
    const { failure } = await explore({ model: 'disk', workload, check })
    expect(failure.crashes[0].lost).toMatchObject([{ operation: 'resize', length: 99 }])
  })

  test('that depends on randomness replays from its seed', async () => {
    const check = (medium) => {
      const bytes = randomBytes(environmentOf(medium), 8)
      assert(bytes[0] > 8, bytes.join())
    }
    const { failure } = await explore({ ...needle, check, seed: 77 })
    expect(failure.message).not.toContain('went differently')
    expect((await explore({ ...needle, check, seed: failure.seed })).failure.message).toBe(failure.message)
    expect((await explore({ ...needle, check, seed: 78 })).failure.cause.message).not.toBe(failure.cause.message)
  })

  test('says so when the code does not repeat itself, and keeps a long trace short', async () => {
    let offset = 0
    const workload = (medium, mark) => {
      for (let count = 0; count < 100; count++) persistWord(medium, (offset += 8), 1n)
      mark('saved')
    }
    const { failure } = await explore({ ...needle, workload })
    expect(failure.message).toContain('went differently')
    expect(failure.message.split('\n').length).toBeLessThan(20)
  })
})

describe('warnings', () => {
  const warningsOf = async (model, workload) => {
    const { warnings } = await explore({ model, size: 4096, workload, check() {} })
    return warnings.map(({ kind, count, total, source }) => [kind, count, total, codeAt(source)])
  }

  test('are grouped by kind and source line', async () => {
    const found = await warningsOf('pmem', (medium) => {
      for (const offset of [0, 64, 128]) {
        medium.storeWord(offset, 1n)
        medium.flush(0, 8)
        medium.fence()
      }
    })
    expect(found).toEqual([
      ['never-persisted', 2, 3, 'medium.storeWord(offset, 1n)'],
      ['needless-flush', 2, 3, 'medium.flush(0, 8)'],
      ['needless-fence', 2, 3, 'medium.fence()'],
    ])
  })

  test('name the flush of a stream and a second flush', async () => {
    const found = await warningsOf('pmem', (medium) => {
      medium.stream(0, filled(8, 1))
      medium.flush(0, 8)
      medium.storeWord(64, 1n)
      medium.flush(64, 8)
      medium.flush(72, 8)
      medium.fence()
    })
    expect(found.map((warning) => warning[3])).toEqual(['medium.flush(0, 8)', 'medium.flush(72, 8)'])
  })

  test.each(MODELS)('under %s spare a store of the same value, and one that is overwritten', async (model) => {
    const found = await warningsOf(model, (medium) => {
      persistWord(medium, 0, 0n)
      medium.storeWord(64, 1n)
      medium.stream(64, filled(8, 2))
      medium.fence()
    })
    expect(found).toEqual([])
  })
})

describe('scenarios', () => {
  // Each lane adds to a shared counter. Without the lock, a turn between the load and the store loses an update.
  const counter = (racy, flushLarge) =>
    fc.asyncProperty(scenarios(fc, fc.integer({ min: 1, max: 99 }), { lanes: 2, maxSteps: 4 }), async (scenario) => {
      const laneOf = (mark) => (steps, number) =>
        function* (medium) {
          const offset = racy ? 0 : 64 * number
          for (const amount of steps) {
            medium.storeWord(offset, medium.loadWord(offset) + BigInt(amount))
            if (amount < 50 || flushLarge) medium.flush(offset, 8)
            medium.fence()
            yield mark(`${amount}`)
          }
        }
      const { failure } = await explore({
        ...{ model: 'pmem', size: 128, warnings: false, crashes: scenario.crashes },
        workload: (medium, mark) => interleave(medium, scenario.lanes.map(laneOf(mark)), scenario.schedule),
        check: (medium, marks) => assert(medium.loadWord(0) + medium.loadWord(64) >= marks.reduce((a, b) => +b + a, 0)),
      })
      if (failure) throw failure
    })

  test('steps, crash and losses shrink together', async () => {
    const [{ lanes, schedule, crashes }] = (await fc.check(counter(false, false), { seed: 1 })).counterexample
    expect(lanes.flat()).toEqual([50])
    expect(schedule).toEqual([])
    expect(crashes[0].except.length + Number(!crashes[0].survive)).toBe(1)
  })

  test('a race shrinks to the turn that it needs', async () => {
    const [{ lanes, schedule, crashes }] = (await fc.check(counter(true, true), { seed: 1 })).counterexample
    expect(lanes.flat().length).toBeLessThanOrEqual(3)
    expect(schedule).toHaveLength(1)
    expect(crashes).toMatchObject([{ survive: true, except: [] }])
  })

  test('correct code passes', async () => {
    expect(await fc.check(counter(false, true), { seed: 1 })).toMatchObject({ failed: false, numRuns: 100 })
  })

  test('a plan crashes once, where it says', async () => {
    const report = await explore({ ...needle, crashes: [{ point: 8, except: [{ store: 2, part: 65 }] }] })
    expect(report).toMatchObject({ checks: 1, failure: { crashes: [{ lost: [{ offset: 3 * 4096 + 520 }] }] } })
  })

  test('plans can kill and then cut the power', async () => {
    const crashes = [{ point: 8, kill: true }, { survive: false }]
    expect((await explore({ ...needle, crashes })).failure.crashes.map(({ kind }) => kind)).toEqual(['kill', 'power'])
  })
})

describe('the HTML report', () => {
  test('shows the crash, the loss, the area and the pages', async () => {
    const html = renderReport(await explore(needle), {
      areas: [{ name: 'payload', offset: 4096, length: 7 * 4096 }],
      classify: ({ bytes }) => (bytes.includes(0) ? 'torn' : 'whole'),
    })
    expect(html).toMatch(/Failed\..* gone/)
    expect(html).toMatch(/<td>payload<\/td>.*findings.test.ts.*LOST 8 bytes at 0x3208/)
    expect(html).toMatch(/>power cut<\/text>/)
    expect(html).toMatch(/lost" title="page 3 at 0x3000: torn"/)
    expect(html).toContain('page 4 at 0x4000: whole')
  })

  test('shows a sample of a passing run, with its lanes and what recovery changed', async () => {
    const workload = (medium) => [0, 3].forEach((lane) => persistWord(medium.thread(lane), 64 * lane, 1n))
    const html = renderReport(await explore({ ...needle, workload, check: (medium) => persistWord(medium, 8192, 1n) }))
    for (const text of ['Passed.', 'lane 0', 'lane 3', 'power cut', 'After recovery']) expect(html).toContain(text)
    expect(html).toContain('changed" title="page 2 at')
  })

  test('escapes all user text and loads nothing', async () => {
    const text = `"'><script src=//x>`
    const workload = (medium, mark) => (medium.storeWord(0, 1n), mark(text))
    const report = await explore({ ...needle, workload, check: (_, marks) => assert(marks.length === 0, text) })
    const html = renderReport(report, {
      title: text,
      areas: [{ name: text, offset: 0, length: 8 }],
      classify: () => text,
    })
    expect(html).toContain('&#34;&#39;&#62;&#60;script src=//x&#62;')
    expect(html).not.toMatch(/<script|"'|<link|<img|url\(|@import|https?:/)
  })

  test('copes with an empty search, and refuses wrong arguments', async () => {
    const report = await explore({ model: 'disk', workload() {}, check() {}, timeBudgetMs: 0 })
    expect(renderReport(report)).toContain('Nothing was checked')
    expect(() => renderReport({ ...report })).toThrow(TypeError)
    expect(() => renderReport(report, { area: [] })).toThrow(TypeError)
  })
})
