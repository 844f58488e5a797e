// The random programs of store-model.ts. A step's type names the method that carries it out.
import fc from 'fast-check'
import { drawn, shape } from './model-keys.js'
import { DURABILITIES, PAGE } from './store.js'

export const NAMES = [null, 'first', 'second', 'tuples']

const { key, bounds } = drawn
const name = fc.constantFrom(null, ...NAMES)
const length = fc.oneof(fc.nat(40), fc.nat(2100), fc.integer({ min: 995, max: 1030 }), fc.nat(3 * PAGE))
const ttlMs = fc.constantFrom(undefined, undefined, undefined, undefined, 1, 1000, 2500, 1e9)
const some = (weight, type, fields = {}) => ({ weight, arbitrary: fc.record({ type: fc.constant(type), ...fields }) })
const run = { name, shape, from: fc.nat(300), count: fc.nat(120), stride: fc.constantFrom(1, 1, 7, 300) }
const SIMPLE = [
  some(5, 'put', { name, key, ttlMs, length: fc.oneof({ weight: 20, arbitrary: length }, fc.constant(140 * PAGE)) }),
  some(4, 'putMany', { ...run, ttlMs, length }),
  some(3, 'delete', { name, key }),
  some(3, 'deleteMany', run),
  some(1, 'clear', { name }),
  some(2, 'clearRange', { name, bounds }),
  some(2, 'get', { name, key }),
  some(2, 'scan', { name, bounds }),
  some(2, 'count', { name, bounds }),
  some(3, 'iterate', { name, bounds }),
  some(3, 'step', { count: fc.nat(20) }),
]
const WIDE_CLEAR = some(1, 'fillAndClear', {
  name,
  shape: fc.constantFrom('short', 'short', 'short', 'edge', 'stem'),
  ttlMs,
  length: fc.nat(100),
  from: fc.nat(40),
  reverse: fc.boolean(),
  limit: fc.constantFrom(Infinity, 330),
})
const listOf = (choices, maxLength) => fc.array(fc.oneof(...choices), { maxLength, size: 'max' })
const nested = (depth) =>
  depth === 0
    ? SIMPLE
    : [...SIMPLE, some(5, 'transaction', { steps: listOf(nested(depth - 1), 6), throws: fc.boolean() })]
const UPKEEP = [
  some(1, 'reopen', { durability: fc.constantFrom(...DURABILITIES) }),
  some(3, 'timers', { ms: fc.constantFrom(1, 999, 2500) }),
  some(3, 'turn'),
  some(2, 'compact', { repack: fc.constantFrom(undefined, true, false) }),
  some(2, 'kill', { frames: fc.constantFrom(1, 48, 4096), looksFirst: fc.boolean() }),
  some(3, 'transactionAsync', { steps: listOf(nested(1), 6), throws: fc.boolean() }),
  some(1, 'audit'),
  some(2, 'watch', { name, bounds }),
  some(1, 'unwatch'),
  some(1, 'purge', { ...run, length, by: fc.constantFrom('timer', 'puts', 'compact') }),
  WIDE_CLEAR,
]
const snapshot = fc.constantFrom('a', 'b', 'c')
const HISTORY = [
  some(5, 'snapshot', { snapshot }),
  some(1, 'forget', { snapshot }),
  some(3, 'revert', { snapshot }),
  some(2, 'view', { snapshot }),
  some(2, 'diff', { snapshot, to: fc.option(snapshot, { nil: undefined, freq: 2 }) }),
  some(2, 'setRules', {
    name,
    versioned: fc.boolean(),
    access: fc.constantFrom('writable', 'writable', 'append-only', 'read-only'),
  }),
  some(1, 'backup'),
  some(1, 'rotate'),
  some(4, 'overlay', {
    snapshot: fc.option(snapshot, { nil: undefined, freq: 2 }),
    inFile: fc.boolean(),
    steps: listOf([...nested(1), some(2, 'compact'), some(2, 'turn'), WIDE_CLEAR], 8),
    ending: fc.constantFrom('keep', 'reset', 'merge', 'merge', 'backup', 'reopen'),
  }),
]

export const programs = (history, maxSteps) => listOf([...nested(2), ...UPKEEP, ...(history ? HISTORY : [])], maxSteps)

const many = { type: 'putMany', name: null, shape: 'stem', from: 0, count: 12, stride: 1, length: 30 }
const wideClear = { type: 'fillAndClear', name: 'first', shape: 'short', length: 9, from: 3, limit: 330, reverse: true }

/** A program with the situations that a few random ones may miss. */
export function tour(history) {
  const plain = [
    many,
    { type: 'transaction', steps: [many, { type: 'transaction', steps: [{ ...many, from: 20 }], throws: true }] },
    { type: 'clearRange', name: null, bounds: { reverse: true, limit: 3 } },
    wideClear,
    { type: 'clear', name: 'first' },
    ...['timer', 'puts', 'compact'].map((by) => ({ ...many, type: 'purge', from: 6, by })),
  ]
  const withHistory = [
    many,
    { type: 'snapshot', snapshot: 'a' },
    // The file's first entry that expires comes by a merge.
    { type: 'overlay', inFile: true, steps: [{ ...many, name: 'tuples', ttlMs: 1000 }], ending: 'merge' },
    { type: 'setRules', name: 'tuples', versioned: true, access: 'append-only' },
    { type: 'overlay', inFile: false, steps: [{ ...many, from: 6, ttlMs: 1 }, wideClear], ending: 'reset' },
    { type: 'overlay', snapshot: 'a', inFile: true, steps: [{ ...many, ttlMs: 1e9 }], ending: 'backup' },
    { type: 'revert', snapshot: 'a' },
  ]
  return history ? withHistory : plain
}
