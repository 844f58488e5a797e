import fc from 'fast-check'
import { expect, test } from 'vitest'
import { encodeTuple, readTuple } from '../../src/store/encoding/tuple.js'
import { store } from '../support/store.js'

const TUPLES = { keyEncoding: 'tuple' }
const hex = (key) => Buffer.from(encodeTuple(key, 'key', false)).toString('hex')
const bytes = (...list) => Uint8Array.from(list)

/** In the order that docs/api.md promises. */
const ASCENDING = [
  ...[[], bytes(), bytes(0), bytes(0, 0), bytes(1), bytes(2), bytes(0xff)],
  ...['', [''], ['', ''], '\0', '\x01', '1', 'a', ['a'], ['a', bytes()], ['a', 'b'], ['a', 2], ['a', 10], 'a\0', 'ab'],
  ...['é', '\ufeff', '\uffff', '😀'],
  ...[-Infinity, -1e300, -1, -5e-324, -0, 0, 5e-324, 1, [1], [1, 1], 2, 10, 2 ** 53, Infinity, NaN],
  ...[-(2n ** 4000n), -65_536n, -257n, -256n, -255n, -1n, 0n, 1n, 255n, 256n, 2n ** 4000n],
  ...[false, true, new Date(-8.64e15), new Date(-1), new Date(0), new Date(1), [new Date(1), true]],
]

test('tuple keys sort by value, part by part, and come back with their types', async () => {
  const db = await store(':memory:', TUPLES)
  for (const [index, key] of [...ASCENDING.entries()].reverse()) db.put(key, index)
  for (let round = 0; round < 2; round++) {
    expect([...db.range()]).toStrictEqual(ASCENDING.map((key, index) => [key, index]))
    expect(ASCENDING.map((key) => db.get(key))).toEqual([...ASCENDING.keys()])
    await db.compact()
  }
})

test('their bytes are those of docs/format.md', () => {
  expect([[], 'a\0\x01', ['a'], bytes(2)].map(hex)).toEqual(['f7', 'f9610101010200', 'f9610000', 'f80200'])
  expect([1, -1, NaN].map(hex)).toEqual(['fabff0000000000000', 'fa400fffffffffffff', 'fafff8000000000000'])
  expect([0n, 256n, -256n, true, new Date(1)].map(hex)).toEqual([
    ...['fb800000', 'fb8000020100', 'fb7ffffefeff', 'fc01', 'fdbff0000000000000'],
  ])
})

test('a prefix is whole parts', async () => {
  const db = await store(':memory:', TUPLES)
  for (const key of ['due', ['due'], ['due', 1], ['due', 1, 2], ['due', 10], ['dues'], ['due\0'], 'du']) db.put(key, 0)
  const within = (prefix) => [...db.rangeKeys({ prefix })]
  expect(within(['due'])).toEqual(['due', ['due'], ['due', 1], ['due', 1, 2], ['due', 10]])
  expect(within('due')).toEqual(within(['due']))
  expect(within(['due', 1])).toEqual([
    ['due', 1],
    ['due', 1, 2],
  ])
  expect(within([])).toHaveLength(8)
})

test('bytes are read as a tuple only if that tuple has those bytes', () => {
  const part = fc.oneof(fc.string({ unit: 'binary' }), fc.double(), fc.bigInt(), fc.boolean(), fc.uint8Array())
  const key = fc.array(fc.oneof(part, fc.date({ noInvalidDate: true })), { maxLength: 3 })
  const byte = fc.oneof(fc.constantFrom(0, 1, 2, 0xff), fc.nat(255))
  const outcomes = { read: 0, refused: 0 }
  const property = fc.property(key, fc.nat(), byte, fc.nat(2), (parts, place, value, cut) => {
    const whole = Buffer.from(encodeTuple(parts, 'key', false))
    expect(readTuple(whole, 0, whole.length)).toEqual(parts)
    whole[place % whole.length] = value
    const end = Math.max(0, whole.length - cut)
    const read = readTuple(whole, 0, end)
    outcomes[read === undefined ? 'refused' : 'read']++
    if (read !== undefined) expect(hex(read)).toBe(whole.toString('hex', 0, end))
  })
  fc.assert(property, { seed: 1, numRuns: 3000 })
  expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(300)
})

test('what is no tuple key is refused, and changes nothing', async () => {
  const db = await store(':memory:', TUPLES)
  for (const key of [undefined, null, {}, [null], [['a']], Array(2), Symbol('a'), new Uint16Array(1)]) {
    expect(() => db.put(key, 1)).toThrow(TypeError)
  }
  const tooLong = ['a'.repeat(65_535), '\0'.repeat(40_000), Array(1e9), Array(8000).fill(1), 1n << 600_000n]
  for (const key of [new Date(NaN), ['\ud800'], ...tooLong]) expect(() => db.put(key, 1)).toThrow(RangeError)
  expect(db.commit).toBe(0)
  db.put('a'.repeat(65_534), 1)
  expect(db.count()).toBe(1)
})

test('a key of another encoding is named as the cause, and a diff shows each key as it was put', async () => {
  for (const keyEncoding of ['utf8', 'tuple']) {
    const db = await store(':memory:', { keyEncoding })
    db.snapshots.create('before')
    db.collection('text', { keyEncoding: 'utf8' }).put('a', 1)
    db.collection('tuples', TUPLES).put(['a', 1n], 1)
    expect(db.snapshots.diff('before').map(({ key }) => key)).toEqual(['a', ['a', 1n]])
    expect(() => [...db.collection('text', TUPLES).rangeKeys()]).toThrow(/not a tuple; use the keyEncoding/)
  }
})
