// Kinds of bug that real persistent-memory systems have had. Each example takes `fixed`.
import assert from 'node:assert/strict'
import { describe, expect, test } from 'vitest'
import { explore } from '../../../src/crash/index.js'
import { filled, MODELS, persistWord } from './support.js'

const [FLAG, LOG, A, B] = [0, 512, 1024, 1536]

const unflushedTarget = (fixed) => ({
  workload(medium) {
    medium.storeWord(A, 42n)
    if (fixed) {
      medium.flush(A, 8)
      medium.fence()
    }
    persistWord(medium, FLAG, BigInt(A))
  },
  check(medium) {
    const pointer = Number(medium.loadWord(FLAG))
    assert(pointer === 0 || medium.loadWord(pointer) === 42n, 'dangling pointer')
  },
})

function applyLog(medium, fence) {
  for (const offset of [A, B]) {
    medium.storeWord(offset, medium.loadWord(LOG))
    medium.flush(offset, 8)
  }
  if (fence) medium.fence()
  persistWord(medium, FLAG, 0n)
}

const redoLog = (fenceInCommit, fenceInRecovery) => ({
  workload(medium, mark) {
    persistWord(medium, LOG, 7n)
    persistWord(medium, FLAG, 1n)
    mark('committed')
    applyLog(medium, fenceInCommit)
  },
  check(medium, marks) {
    if (medium.loadWord(FLAG) === 1n) {
      // After a kill the flag may be visible without being durable.
      persistWord(medium, FLAG, 1n)
      applyLog(medium, fenceInRecovery)
    }
    assert(medium.loadWord(A) === medium.loadWord(B), 'half applied')
    assert(marks.length === 0 || medium.loadWord(A) === 7n, 'half applied or lost')
  },
})

const unfencedStream = (fixed) => ({
  workload(medium) {
    medium.stream(4096, filled(4096, 9))
    if (fixed) medium.fence()
    persistWord(medium, FLAG, 1n)
  },
  check: (medium) => assert(medium.loadWord(FLAG) === 0n || !medium.load(4096, 4096).includes(0), 'incomplete copy'),
})

const lateUndoCopy = (fixed) => ({
  setup: (medium) => [A, B].forEach((offset) => medium.storeWord(offset, 1n)),
  workload(medium) {
    const old = medium.loadWord(A)
    if (!fixed) medium.storeWord(A, 2n)
    persistWord(medium, LOG, old)
    persistWord(medium, FLAG, 1n)
    persistWord(medium, A, 2n)
    persistWord(medium, B, 2n)
    persistWord(medium, FLAG, 0n)
  },
  check(medium) {
    if (medium.loadWord(FLAG) === 1n) for (const offset of [A, B]) persistWord(medium, offset, medium.loadWord(LOG))
    assert(medium.loadWord(A) === medium.loadWord(B), 'not undone')
  },
})

// The pointer is a pool and an offset, and straddles a sector border. It is valid once its offset is not zero.
const widePointer = (fixed) => ({
  workload(medium) {
    if (fixed) persistWord(medium, A - 8, 5n)
    medium.store(A - 8, new Uint8Array(new BigUint64Array([5n, 4096n]).buffer))
    medium.flush(A - 8, 16)
    medium.fence()
  },
  check: (medium) => assert(medium.loadWord(A) === 0n || medium.loadWord(A - 8) === 5n, 'pointer into the wrong pool'),
})

// An undo log of (offset, old value) entries that ends at the first zero offset.
function setAll(medium, offsets, value) {
  offsets.forEach((offset, index) => {
    persistWord(medium, LOG + 16 * index + 8, medium.loadWord(offset))
    persistWord(medium, LOG + 16 * index, BigInt(offset))
    persistWord(medium, offset, value)
  })
  offsets.forEach((_, index) => persistWord(medium, LOG + 16 * index, 0n))
}

const staleLog = (fixed) => ({
  depth: 2,
  workload: (medium) => setAll(medium, [A, B], 1n),
  check(medium, marks, mark) {
    for (let entry = LOG; medium.loadWord(entry) !== 0n; entry += 16) {
      persistWord(medium, Number(medium.loadWord(entry)), medium.loadWord(entry + 8))
    }
    persistWord(medium, LOG, 0n)
    if (fixed) persistWord(medium, LOG + 16, 0n)
    assert(medium.loadWord(A) === medium.loadWord(B), 'undone by a stale entry')
    if (marks.length > 0) return
    mark('next transaction')
    setAll(medium, [2048], 2n)
  },
})

describe.each(MODELS)('under %s', (model) => {
  const run = (example, options = {}) => explore({ model, size: 8192, ...example, ...options })

  test.each([
    ['a pointer published before its target is flushed', unflushedTarget, 'dangling pointer'],
    ['a log retired without a fence', (fixed) => redoLog(fixed, true), 'half applied'],
    ['a streaming copy and a flag with no fence between', unfencedStream, 'incomplete copy'],
    ['a value changed before its undo copy is taken', lateUndoCopy, 'not undone'],
    ['a 16-byte pointer taken to be atomic', widePointer, 'wrong pool'],
    ['stale state that breaks only the next transaction', staleLog, 'stale entry'],
    ['a fence missing in recovery', (fixed) => ({ ...redoLog(true, fixed), depth: 2 }), 'half applied'],
  ])('%s is caught, and its correction passes', async (_, example, complaint) => {
    expect((await run(example(false))).failure?.cause.message).toContain(complaint)
    expect((await run(example(true))).failure).toBeUndefined()
  })

  test('the last two need a second crash', async () => {
    for (const example of [staleLog(false), redoLog(true, false)]) {
      expect(await run(example, { depth: 1 })).not.toHaveProperty('failure')
      expect((await run(example, { depth: 2 })).failure.crashes).toHaveLength(2)
    }
  })

  test('trusting what a killed process left is caught only by a kill', async () => {
    const example = (fixed) => ({
      depth: 2,
      workload: (medium) => persistWord(medium, A, 1n),
      check(medium, marks, mark) {
        assert(marks.length === 0 || medium.loadWord(A) === 1n)
        if (medium.loadWord(A) === 0n) return
        if (fixed) persistWord(medium, A, 1n)
        mark('seen by the user')
      },
    })
    expect((await run(example(false))).failure.crashes.map(({ kind }) => kind)).toEqual(['kill', 'power'])
    expect((await run(example(false), { kills: false })).failure).toBeUndefined()
    expect(await run(example(true))).toMatchObject({ exhaustive: true })
  })
})
