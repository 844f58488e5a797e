import { describe, expect, test } from 'vitest'
import { observe, PMEM_MODELS, words } from './support.js'

const [D, C] = [0, 64]
const ANY = ['0,0', '0,1', '42,0', '42,1']
const ORDERED = ['0,0', '42,0', '42,1']

describe.each(PMEM_MODELS)('litmus tests under %s', (model) => {
  async function expectStates(expected, workload, flag = C) {
    const { ever, states } = await observe(model, workload, words(D, flag))
    expect(ever).toEqual(expected)
    expect(states).toBe(expected.length)
  }

  test('d=42; c=1', () =>
    expectStates(ANY, (medium) => {
      medium.storeWord(D, 42n)
      medium.storeWord(C, 1n)
    }))

  test('d=42; flush d; c=1', () =>
    expectStates(ANY, (medium) => {
      medium.storeWord(D, 42n)
      medium.flush(D, 8)
      medium.storeWord(C, 1n)
    }))

  test('d=42; flush d; fence; c=1', () =>
    expectStates(ORDERED, (medium) => {
      medium.storeWord(D, 42n)
      medium.flush(D, 8)
      medium.fence()
      medium.storeWord(C, 1n)
    }))

  test('A: d=42; B: flush d; fence; c=1', () =>
    expectStates(ORDERED, (medium) => {
      medium.storeWord(D, 42n)
      const other = medium.thread(1)
      other.flush(D, 8)
      other.fence()
      other.storeWord(C, 1n)
    }))

  test('d=42; c=1 on one line', () =>
    expectStates(
      model === 'pmem' ? ORDERED : ANY,
      (medium) => {
        medium.storeWord(D, 42n)
        medium.storeWord(8, 1n)
      },
      8,
    ))
})
