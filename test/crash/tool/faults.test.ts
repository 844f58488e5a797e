import assert from 'node:assert/strict'
import { describe, expect, test } from 'vitest'
import { systemError } from '../../../src/base/errors.js'
import { explore, simulate } from '../../../src/crash/index.js'
import { filled, MODELS, muteProcessWarnings, observe, persistWord, words } from './support.js'

muteProcessWarnings()

function codeOf(action) {
  try {
    action()
    return 'ok'
  } catch (error) {
    return error.code
  }
}

describe('by hand', () => {
  test('a fault waits for its kind of operation and happens once', () => {
    const medium = simulate({ size: 64 })
    medium.fail({ on: 'sync', after: 1 })
    expect([1n, 2n, 3n].map((value) => codeOf(() => persistWord(medium, 0, value)))).toEqual(['ok', 'EIO', 'ok'])
  })

  test('a full disk refuses growth until it is withdrawn, and lets the medium shrink', () => {
    const medium = simulate({ size: 64 })
    const withdraw = medium.fail({ on: 'growth', code: 'ENOSPC', repeat: true })
    expect([128, 128, 32].map((size) => codeOf(() => medium.resize(size)))).toEqual(['ENOSPC', 'ENOSPC', 'ok'])
    expect(medium.size).toBe(32)
    withdraw()
    expect(codeOf(() => medium.resize(128))).toBe('ok')
  })

  test('a failing write is a short one', () => {
    const medium = simulate({ size: 4096 })
    medium.fail({ on: 'write', repeat: true })
    expect(codeOf(() => medium.stream(0, filled(3000, 1)))).toBe('EIO')
    expect(codeOf(() => medium.storeWord(1024, 1n))).toBe('EIO')
    expect(medium.load(0, 4096).lastIndexOf(1)).toBe(1023)
  })

  test.each([{ on: 'load' }, { code: 'EBADF' }, { once: true }, { repeat: 1 }])('%o is refused', (fault) => {
    expect(() => simulate().fail(fault)).toThrow(TypeError)
  })

  test.each(MODELS)('under %s a retried sync saves nothing until the data is written again', async (model) => {
    const workload = (rewrite) => (medium) => {
      medium.fail({ on: 'sync' })
      expect(codeOf(() => persistWord(medium, 0, 1n))).toBe('EIO')
      medium = medium.restart()
      expect(medium.loadWord(0)).toBe(1n)
      if (rewrite) medium.store(0, medium.load(0, 8))
      medium.flush(0, 8)
      medium.fence()
    }
    expect((await observe(model, workload(false), words(0))).atEnd).toEqual(['0', '1'])
    expect((await observe(model, workload(true), words(0))).atEnd).toEqual(['1'])
  })
})

describe('in explore', () => {
  const run = (workload, options = {}) =>
    explore({
      model: 'disk',
      size: 512,
      faults: true,
      workload,
      check: (medium, marks) => assert(marks.length === 0 || medium.loadWord(0) === 1n),
      ...options,
    })

  test('each operation fails with each code, once and from then on', async () => {
    const runs = new Set()
    const report = await run((medium) => {
      const actions = [() => medium.resize(1024), () => medium.storeWord(0, 1n), () => medium.fence()]
      runs.add(actions.map(codeOf).join())
    })
    const patterns = ['X,ok,ok', 'X,X,X', 'ok,X,ok', 'ok,X,X', 'ok,ok,X']
    const expected = ['EIO', 'ENOSPC'].flatMap((code) => patterns.map((pattern) => pattern.replaceAll('X', code)))
    expect([...runs].sort()).toEqual([...expected, 'ok,ok,ok'].sort())
    expect(report).toMatchObject({ faultRuns: 12, exhaustive: true })
  })

  test('retrying a sync is caught', async () => {
    const { failure } = await run((medium, mark) => {
      medium.storeWord(0, 1n)
      if (codeOf(() => medium.fence()) !== 'ok') medium.fence()
      mark('saved')
    })
    expect(failure.fault).toEqual({ after: 1, code: 'EIO', repeat: false })
    expect(failure.message).toMatch(/Injected: EIO[^]*LOST\n.*fence \(EIO\)/)
  })

  test.each([
    ['as it is', (error) => error, false],
    ['as a cause', (error) => new Error('cannot save', { cause: error }), false],
    ['as a PagesealError', (error) => systemError({ code: error.code }, 'save'), false],
    ['as something unrelated', () => new TypeError('oops'), true],
  ])('a workload that passes the fault on %s', async (_, translate, fails) => {
    const { failure } = await run((medium, mark) => {
      try {
        persistWord(medium, 0, 1n)
      } catch (error) {
        throw translate(error)
      }
      mark('saved')
    })
    expect(failure?.message.split('\n')[0]).toBe(fails ? 'The workload failed: oops' : undefined)
  })

  test('a sample of faults is not exhaustive', async () => {
    const report = await run((medium) => persistWord(medium, 0, 1n), { faults: 3 })
    expect(report).toMatchObject({ faultRuns: 3, exhaustive: false })
  })
})
