import { isDeepStrictEqual } from 'node:util'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { audit } from '../support/audit.js'
import {
  BINARY,
  fill,
  kept,
  MiB,
  newMedium,
  openInside,
  PAGE,
  pattern,
  store,
  thrownBy,
  TINY,
} from '../support/store.js'

describe('keys', () => {
  test('sort by their bytes, and none is special', async () => {
    const keys = [[], [0], [0, 0], Array(1024).fill(0), [1], [0x7f], [0xff], [0xff, 0], Array(1024).fill(0xff)]
    const db = await store(':memory:', BINARY)
    for (const key of keys.toReversed()) db.put(Uint8Array.from(key), Uint8Array.from(key))
    const found = (options) => [...db.rangeKeys(options)].map((key) => [...key])
    expect(found()).toEqual(keys)
    expect(found({ prefix: Uint8Array.of(0xff) })).toEqual(keys.slice(6))
    expect(found({ gt: Buffer.alloc(1024), lte: Buffer.alloc(1024, 0xff) })).toEqual(keys.slice(4))
    expect(found({ lt: Buffer.alloc(0) })).toEqual([])
    for (const key of keys) expect([...db.get(Uint8Array.from(key))]).toEqual(key)
    expect(() => db.put(Buffer.alloc(65_537), Buffer.alloc(0))).toThrow(RangeError)
  })

  test('are UTF-8, which is not the order of JavaScript strings', async () => {
    const keys = ['', '\0', '__proto__', 'é'.repeat(512), '\ufeffa', '\uffff', '😀']
    const db = await store()
    for (const key of keys.toSorted()) db.put(key, key)
    expect([...db.range()]).toEqual(keys.map((key) => [key, key]))
    for (const key of ['\ud800', 'é'.repeat(32_769), 'a'.repeat(65_537)])
      expect(() => db.put(key, 1)).toThrow(RangeError)
  })
})

test.each([0, 5, 1024])(
  'every size near a limit survives put, delete, put and reopen, with a key of %i',
  async (keyBytes) => {
    const limits = [0, 1024, 2038 - keyBytes, PAGE, 2 * PAGE]
    const sizes = limits.flatMap((limit) => Array.from({ length: 17 }, (_, step) => Math.abs(limit + step - 8)))
    sizes.push(128 * PAGE - 1, 128 * PAGE, 128 * PAGE + 1)
    const [medium, key] = [newMedium(), Buffer.alloc(keyBytes, 'k')]
    const { handle, manager } = await openInside(medium, { durability: 'lazy', ...TINY })
    sizes.forEach((size, index) => {
      const collection = kept(handle).collection(`c${index}`)
      collection.put(key, pattern(size, 1))
      expect(collection.get(key).equals(pattern(size, 1))).toBe(true)
      expect([collection.delete(key), collection.get(key)]).toEqual([true, undefined])
      collection.put(key, pattern(sizes.at(index - 1), 2))
      collection.put(key, pattern(size, 3))
    })
    await handle.flush()
    audit(manager)
    await handle.close()
    const db = await store(medium, BINARY)
    sizes.forEach((size, index) => expect(db.collection(`c${index}`).get(key).equals(pattern(size, 3))).toBe(true))
  },
)

describe('msgpack', () => {
  const cycle = { list: [] }
  cycle.list.push(cycle, cycle)
  const VALUES = {
    'a __proto__ key': JSON.parse('{"__proto__":{"a":1},"b":[{"__proto__":null}]}'),
    'keys that name methods': { toJSON: 1, hasOwnProperty: 2, inner: { constructor: 3 } },
    'large integers': [2 ** 53, -(2 ** 31) - 1, 2 ** 32, 1n, 2n ** 63n - 1n, -(2n ** 63n)],
    'larger integers': [2n ** 63n, -(2n ** 200n)],
    'minus zero': { zero: -0 },
    'other floats': [NaN, Infinity, 5e-324, 0.1],
    'lone surrogates': { text: 'a\ud800', ['\udc00']: 1 },
    'far dates': [8.64e15, -8.64e15, -1, 2 ** 34 * 1000 - 1, 1e15 + 1].map((time) => new Date(time)),
    'maps and sets': new Map([[{ a: 1 }, new Set([1, '1'])]]),
    'typed arrays': [Buffer.of(1), Uint8Array.of(2), Float64Array.of(-0), BigInt64Array.of(3n), new ArrayBuffer(2)],
    'a cycle': cycle,
    'undefined inside': { a: undefined, b: [undefined, null] },
    'a sparse array': Object.assign([], { 0: 1, 2: 3 }),
    'a huge sparse array': Object.assign([], { [2 ** 32 - 2]: 1 }),
    'an array with fields': Object.assign([1], { note: 'x' }),
    'an object of 70,000 fields': Object.fromEntries(Array.from({ length: 70_000 }, (_, at) => [`k${at}`, at])),
    'a leading byte-order mark': { ['\ufeffname']: '\ufeff'.padEnd(300, 'x') },
    'names that differ little': [
      { Aa: 1, BB: 2, 'Ã©': 3 },
      { BB: 4, é: 5, Aa: 6, '': 7 },
    ],
    'a long string': 'é'.repeat(MiB),
    'deep nesting': Array.from({ length: 200 }).reduce((inner) => [inner], 1),
  }

  test.each(Object.keys(VALUES))('keeps %s', async (name) => {
    const db = await store()
    db.put('before', 1)
    db.put('key', VALUES[name])
    db.put('next', ['after'])
    expect(isDeepStrictEqual(db.get('key'), VALUES[name])).toBe(true)
    expect(db.get('next')).toEqual(['after'])
  })

  test('gives what structuredClone would, for any value', async () => {
    const db = await store(':memory:', { durability: 'lazy' })
    const kinds = { withBigInt: true, withMap: true, withSet: true, withTypedArray: true, withSparseArray: true }
    const dates = fc.array(fc.date({ noInvalidDate: true }))
    const property = fc.property(
      fc.oneof(fc.anything({ stringUnit: 'binary' }), fc.anything(kinds), dates),
      (value) => {
        db.put('key', [value])
        expect(isDeepStrictEqual(db.get('key'), structuredClone([value]))).toBe(true)
      },
    )
    fc.assert(property, { seed: 1, numRuns: 1500 })
  })

  test('refuses what it would lose, wherever that lies', async () => {
    const db = await store()
    for (const value of [undefined, () => {}, [Symbol()], [-0, Object(Symbol())]]) {
      expect(() => db.put('key', value)).toThrow(TypeError)
    }
    expect(db.commit).toBe(0)
  })

  test.each(['msgpack', 'json'])('a getter may use the store while %s encodes its object', async (valueEncoding) => {
    const db = await store(':memory:', { valueEncoding })
    db.put('outer', {
      first: 'one',
      get second() {
        db.put('inner', { some: 'thing' })
        return db.get('inner').some
      },
    })
    expect(Object.fromEntries(db.range())).toEqual({
      inner: { some: 'thing' },
      outer: { first: 'one', second: 'thing' },
    })
  })
})

test('json, utf8 and binary keep their values, and refuse others', async () => {
  const db = await store()
  const [json, utf8, binary] = ['json', 'utf8', 'binary'].map((valueEncoding) => db.collection('c', { valueEncoding }))
  const object = JSON.parse('{"__proto__":{"a":1},"text":"\\ud800","n":9007199254740991}')
  json.put('json', object)
  for (const text of ['', '\ufeff\0é😀', '€'.repeat(1365), '€'.repeat(1366)]) {
    utf8.put('text', text)
    expect([utf8.get('text'), json.get('text'), binary.get('text')]).toEqual([text, text, Buffer.from(text)])
  }
  for (const reader of [json, db.collection('c')]) expect(isDeepStrictEqual(reader.get('json'), object)).toBe(true)
  for (const value of [undefined, 1n, () => {}]) expect(() => json.put('key', value)).toThrow(TypeError)
  expect(() => utf8.put('key', '\ud800')).toThrow(RangeError)
  expect(() => utf8.put('key', 1)).toThrow(TypeError)
  expect(() => binary.put('key', 'text')).toThrow(TypeError)
})

test.each(['binary', 'msgpack'])('a %s value shares no memory with the store', async (valueEncoding) => {
  const db = await store(':memory:', { valueEncoding, ...TINY })
  const sizes = [10, 1500, 3 * PAGE]
  const results = sizes.map((size) => {
    const given = pattern(size, 1)
    db.put('key', given)
    given.fill(0)
    db.get('key').fill(0)
    return [db.get('key'), [...db.range()][0][1]]
  })
  fill(db, 200, 1000)
  await db.close()
  sizes.forEach((size, index) => results[index].forEach((value) => expect(value.equals(pattern(size, 1))).toBe(true)))
})

test('every view that comes back has a buffer of its own, and no byte around a view is stored', async () => {
  const db = await store(':memory:', { keyEncoding: 'binary' })
  const raw = db.collection('raw', { valueEncoding: 'binary' })
  const expectOwn = (view) => expect([view.byteOffset, view.buffer.byteLength]).toEqual([0, view.byteLength])
  for (const size of [0, 8, 64, 72, 1024, 3 * PAGE]) {
    const { buffer } = new Uint8Array(size + 16).fill(0xee).fill(1, 8, 8 + size)
    const bytes = Buffer.from(buffer, 8, size)
    const key = bytes.subarray(0, 1024)
    const views = [bytes, new Uint8Array(buffer, 8, size), new Float64Array(buffer, 8, size / 8)]
    for (const value of [
      [bytes, bytes],
      [...views, new DataView(buffer, 8, size)],
    ]) {
      db.put(key, { value })
      expect(db.get(key).value).toEqual(value)
      db.get(key).value.forEach(expectOwn)
      db.collection('c').put(key, value)
      expect(db.collection('c', { valueEncoding: 'binary' }).get(key).includes(0xee)).toBe(false)
    }
    raw.put(key, bytes)
    for (const view of [raw.get(key), ...[...raw.range()].flat(), ...raw.rangeKeys()]) expectOwn(view)
  }
})

test.each(['utf8', 'json', 'msgpack'])(
  'a medium may use another store in the middle of a %s call',
  async (valueEncoding) => {
    const other = await store(':memory:', { valueEncoding, durability: 'lazy' })
    const medium = newMedium()
    const first = await store(medium, { valueEncoding })
    first.put('first', '1')
    await first.close()
    const load = medium.load.bind(medium)
    medium.load = (offset, length) => {
      other.put('reads', 'counted')
      return load(offset, length)
    }
    // Each call is the first after an open, and so has to load a page.
    const calls = [
      [(db) => db.put('alice', 'balance=100'), undefined],
      [(db) => db.get('alice'), 'balance=100'],
      [(db) => db.delete('first'), true],
      [(db) => [...db.range()], [['alice', 'balance=100']]],
    ]
    for (const [call, result] of calls) {
      const db = await store(medium, { valueEncoding })
      other.clear()
      expect(call(db)).toEqual(result)
      expect([...other.range()]).toEqual([['reads', 'counted']])
      await db.close()
    }
  },
)

test.each(['json', 'msgpack'])('a Proxy or a toJSON may use the store while %s encodes it', async (valueEncoding) => {
  const db = await store(':memory:', { valueEncoding })
  const meddle = (result) => {
    db.put('inner', ['other', -1])
    return result
  }
  const proxy = new Proxy({ a: 'one' }, { get: (target, name) => meddle(target[name]) })
  const instance = new (class {
    a = 'one'
    toJSON() {
      return meddle({ a: this.a })
    }
  })()
  for (const value of [
    ['x', proxy],
    ['x', instance],
    [instance, proxy],
  ]) {
    db.put('outer', value)
    const expected = value.map((item) => (item === 'x' ? item : { a: 'one' }))
    expect(Object.fromEntries(db.range())).toEqual({ inner: ['other', -1], outer: expected })
  }
})

test.each(['load', 'stream', 'fence'])("a medium's %s cannot call the store that it holds", async (method) => {
  const medium = newMedium()
  const first = await store(medium)
  first.put('first', 1)
  await first.close()
  const db = await store(medium)
  const original = medium[method]
  const refusals = []
  medium[method] = (...given) => {
    refusals.push(thrownBy(() => db.put('inner', 2))?.name)
    return original.apply(medium, given)
  }
  db.put('outer', 3)
  medium[method] = original
  expect(new Set(refusals)).toEqual(new Set(['TypeError']))
  expect(Object.fromEntries(db.range())).toEqual({ first: 1, outer: 3 })
})
