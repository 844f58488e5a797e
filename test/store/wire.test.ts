// The two forms of a msgpack value, against the libraries that define them.
import { isDeepStrictEqual } from 'node:util'
import { deserialize, serialize } from 'node:v8'
import fc from 'fast-check'
import { addExtension, Packr } from 'msgpackr'
import { expect, test } from 'vitest'
import { keyCodec, STORED_VALUES } from '../../src/store/encoding/codecs.js'
import { unpack } from '../../src/store/encoding/msgpack-reader.js'
import { pack } from '../../src/store/encoding/msgpack-writer.js'
import { Output } from '../../src/store/encoding/output.js'
import { codeOf, store, thrownBy } from '../support/store.js'

function packed(value) {
  const output = new Output()
  pack(value, output)
  return output.bytes.subarray(0, output.length)
}
const unpacked = (bytes) => unpack(bytes, 0, bytes.length)
const fromHex = (hex) => unpacked(Buffer.from(hex, 'hex'))
const structured = (body) => Buffer.concat([Buffer.of(0xc1), body])
const around = (limits) => limits.flatMap((limit) => [limit - 1, limit, limit + 1])

test('MessagePack has the bytes that msgpackr writes', () => {
  const packr = new Packr({ useRecords: false, variableMapSize: true })
  const check = (value) => {
    const bytes = packr.pack(value)
    expect(bytes.equals(packed(value))).toBe(true)
    expect(isDeepStrictEqual(unpacked(bytes), value)).toBe(true)
  }
  const text = fc.string({ unit: 'binary', maxLength: 40 }).map((rest) => `a${rest}`)
  const number = fc.oneof(fc.integer(), fc.double()).filter((value) => !Object.is(value, -0))
  const bytes = fc.uint8Array().map((array) => Buffer.from(array))
  const bigint = fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)
  const others = [fc.string(), fc.date({ noInvalidDate: true }), fc.constantFrom(true, false, null, undefined)]
  const values = fc.anything({ key: text, values: [text, number, bytes, bigint, ...others] })
  fc.assert(fc.property(values, check), { seed: 1, numRuns: 500 })
  check(around([0, 32, 128, 256, 2 ** 15, 2 ** 16, 2 ** 31, 2 ** 32]).flatMap((value) => [value, 0 - value]))
  check(around([0, 1000, 2 ** 32 * 1000, 2 ** 34 * 1000, -1000, 1.7e12]).map((time) => new Date(time)))
  for (const length of around([16, 32, 128, 256, 65_536])) {
    const items = Array(length).fill(1)
    check(['a'.repeat(length), 'é'.repeat(length), Buffer.alloc(length), items, { ...items }])
  }
})

test("an app's msgpackr extension changes nothing that is written or read", async () => {
  const db = await store()
  const packr = new Packr({ useRecords: false })
  const before = packr.pack(new Date(1000)).toString('hex')
  addExtension({ Class: Date, type: 9, write: () => 'changed', read: () => 'changed' })
  addExtension({ type: 0xff, unpack: () => 'changed' })
  db.collection('c').put('key', new Date(1000))
  expect(db.collection('c', { valueEncoding: 'binary' }).get('key').toString('hex')).toBe(before)
  expect(db.collection('c').get('key')).toEqual(new Date(1000))
})

test('the structured form is read by V8, and what V8 writes is read', () => {
  const kinds = { withBigInt: true, withMap: true, withSet: true, withTypedArray: true, withSparseArray: true }
  const check = (value) => {
    const expected = deserialize(serialize([-0, value]))
    const ours = packed([-0, value])
    expect(ours.toString('hex', 0, 3)).toBe('c1ff0f')
    for (const result of [deserialize(ours.subarray(1)), unpacked(ours), unpacked(structured(serialize(expected)))]) {
      expect(isDeepStrictEqual(result, expected)).toBe(true)
    }
  }
  const values = fc.anything({ ...kinds, withBoxedValues: true, withNullPrototype: true, stringUnit: 'binary' })
  fc.assert(fc.property(values, check), { seed: 1, numRuns: 500 })
  const buffer = new ArrayBuffer(8)
  check([new Date(-1), /a/dgimsuy, new RegExp('[a]', 'v'), Object(-5n), 0n, 2n ** 64n, 'é', '\ud800', 'é€'.repeat(40)])
  check([buffer, new DataView(buffer, 1), Buffer.of(1), Uint8ClampedArray.of(1), BigUint64Array.of(1n)])
  check([Object.assign([1], { note: 2 }), { 1: 1, [2 ** 31]: 2 }, -(2 ** 31), 2 ** 31])
  check(
    [Error, EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError].map(
      (E) => new E('a', { cause: [1] }),
    ),
  )
})

test('every kind of object keeps its number, so references lead to the right one', () => {
  const error = new Error('a', { cause: {} })
  const resizable = new ArrayBuffer(2, { maxByteLength: 9 })
  const objects = [error, new Date(0), /a/, Object('a'), Buffer.of(1), resizable, new Map([[{}, []]]), new Set(), {}]
  const value = [objects, [...objects]]
  const ours = packed(value)
  for (const [first, second] of [
    unpacked(ours),
    deserialize(ours.subarray(1)),
    unpacked(structured(serialize(value))),
  ]) {
    first.forEach((object, index) => expect(second[index]).toBe(object))
    expect([first[0].stack, first[5].maxByteLength]).toEqual([error.stack, 9])
  }
})

test('what the V8 of other Nodes writes is read', () => {
  const [head, stack, cause] = ['c1ff0f72526d22016d', '73220173', '636f22016149027b01']
  for (const hex of [`${head}${cause}${stack}2e`, `${head}${stack}${cause}2e`]) {
    expect(fromHex(hex)).toStrictEqual(new RangeError('m', { cause: { a: 1 } }))
    expect(fromHex(hex).stack).toBe('s')
  }
  const ownCause = fromHex('c1ff0f72635e002e')
  expect(ownCause.cause).toBe(ownCause)
  expect(fromHex('c1ff10420107')).toEqual(Uint8Array.of(7).buffer)
  const halves = () => fromHex('c1ff0f5c0d02003c')
  if (globalThis.Float16Array) expect(halves()).toEqual(Float16Array.of(1))
  else expect(halves).toThrow(/no Float16Array/)
  let depth = 0
  for (let at = fromHex(`c1ff0f${'4101'.repeat(20_000)}30${'240001'.repeat(20_000)}`); at; at = at[0]) depth++
  expect(depth).toBe(20_000)
})

test('a value that is cut short is never completed from the bytes behind it', () => {
  const plain = { text: 'a'.repeat(40), list: [1.5, 300, 1n, new Date(1), Buffer.of(1)] }
  for (const bytes of [packed(plain), packed([plain, new Map([[/a/, new Error('a')]])])]) {
    for (let end = 0; end < bytes.length; end++) expect(codeOf(() => unpack(bytes, 0, end))).toBe('UNSUPPORTED')
  }
})

test.each([
  ['a later version', 'c1ff1130'],
  ['an unknown tag', 'c1ff0f21'],
  ['an unknown view', 'c1ff0f5c7f00'],
  ['a regular expression that does not compile', 'c1ff0f522205286875736800'],
  ["an app's extension", 'd40900'],
])('%s is UNSUPPORTED for that key alone', async (_, hex) => {
  const db = await store()
  const bytes = Buffer.from(hex, 'hex')
  db.keyspace(null, keyCodec('utf8'), STORED_VALUES).put('odd', { format: 3, bytes, length: bytes.length })
  db.put('plain', 1)
  const error = thrownBy(() => db.get('odd'))
  expect([error.code, error.cause, error.message]).toEqual([
    'UNSUPPORTED',
    undefined,
    expect.not.stringMatching('hush'),
  ])
  expect([db.get('plain'), [...db.rangeKeys()], db.delete('odd')]).toEqual([1, ['odd', 'plain'], true])
})

test('text that was written is not left in RegExp.input', () => {
  packed(new Set(['hush €']))
  const { input } = RegExp
  expect(input).not.toContain('hush')
})

test('the holes of a sparse array take no memory', () => {
  // Lengths of 30,000,000: with no item, and with one at index 0.
  const length = '8087a70e'
  const before = process.memoryUsage().heapUsed
  const arrays = [fromHex(`c1ff0f61${length}4000${length}`), fromHex(`c1ff0f61${length}4900544001${length}`)]
  expect(process.memoryUsage().heapUsed - before).toBeLessThan(50e6)
  expect(arrays.map((array) => [array.length, Object.keys(array)])).toEqual([
    [30e6, []],
    [30e6, ['0']],
  ])
})

test('a field is read even if Object.prototype has a read-only one of its name', () => {
  const bytes = packed({ constructor: 1 })
  let value
  Object.defineProperty(Object.prototype, 'constructor', { writable: false })
  try {
    value = unpacked(bytes)
  } finally {
    Object.defineProperty(Object.prototype, 'constructor', { writable: true })
  }
  expect(Object.entries(value)).toEqual([['constructor', 1]])
})
