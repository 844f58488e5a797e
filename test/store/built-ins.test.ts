import { createHash, createSecretKey, webcrypto } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { BlockList } from 'node:net'
import { Readable } from 'node:stream'
import { MIMEType } from 'node:util'
import { runInNewContext } from 'node:vm'
import { expect, test } from 'vitest'
import { store } from '../support/store.js'

const OPAQUE = {
  Blob: () => new Blob(['a']),
  'a Blob with a field': () => Object.assign(new Blob(['a']), { name: 'a' }),
  File: () => new File(['a'], 'a'),
  Headers: () => new Headers({ a: '1' }),
  'a subclass of Headers': () =>
    new (class extends Headers {
      note = 1
    })(),
  URLSearchParams: () => new URLSearchParams('a=1'),
  FormData: () => new FormData(),
  Response: () => new Response('a'),
  CryptoKey: () => webcrypto.subtle.generateKey({ name: 'AES-GCM', length: 128 }, true, ['encrypt']),
  KeyObject: () => createSecretKey(Buffer.alloc(16)),
  WeakMap: () => new WeakMap(),
  WeakRef: () => new WeakRef({}),
  'Intl.Locale': () => new Intl.Locale('en'),
  'Intl segments': () => new Intl.Segmenter().segment('a'),
  ReadableStream: () => new ReadableStream(),
  Readable: () => new Readable(),
  Hash: () => createHash('sha256'),
  AbortController: () => new AbortController(),
  DOMException: () => new DOMException('a'),
  AggregateError: () => new AggregateError([1]),
  TextDecoder: () => new TextDecoder(),
  'an iterator': () => [1].values(),
  'a generator': () => (function* () {})(),
  SharedArrayBuffer: () => new SharedArrayBuffer(1),
  'WebAssembly.Module': () => new WebAssembly.Module(Uint8Array.of(0, 97, 115, 109, 1, 0, 0, 0)),
  Math: () => Math,
  'a Proxy of a Map': () => new Proxy(new Map([[1, 2]]), {}),
  'a Promise of another realm': () => Object.assign(runInNewContext('Promise.resolve()'), { then: undefined }),
  'a class with only private fields': () =>
    new (class {
      #n = 1
      read() {
        return this.#n
      }
    })(),
  'private fields that only a static method reads': () =>
    runInNewContext('new (class { #n = 1; static read(other) { return other.#n } })()'),
  'private fields as TypeScript compiles them': () =>
    runInNewContext('const _n = new WeakMap(); new (class { constructor() { _n.set(this, 1) } })()'),
  'private fields as esbuild compiles them': () =>
    runInNewContext('new (class { constructor() { __privateAdd(this, 1) } })()', { __privateAdd() {} }),
  EventTarget: () => new EventTarget(),
  'an AbortSignal with a field': () => Object.assign(AbortSignal.abort(), { n: 1 }),
}

const places = (value) => [
  value,
  { a: [value] },
  [-0, { value }],
  new (class {
    field = value
  })(),
]

test.each(Object.keys(OPAQUE))('%s is refused at any depth', async (name) => {
  const db = await store()
  const json = db.collection('json', { valueEncoding: 'json' })
  const value = await OPAQUE[name]()
  for (const place of [...places(value), new Map([[value, 1]]), new Set([value]), new Error('', { cause: value })]) {
    expect(() => db.put('key', place)).toThrow(TypeError)
  }
  for (const place of [...places(value), { toJSON: () => [value] }]) {
    expect(() => json.put('key', place)).toThrow(TypeError)
  }
  expect(db.commit).toBe(0)
})

test('msgpack refuses what only its toJSON shows, and a built-in of a later runtime', async ({ onTestFinished }) => {
  const db = await store()
  class Novelty {
    visible = 1
  }
  Object.defineProperty(Novelty.prototype, Symbol.toStringTag, { value: 'Future.Novelty', configurable: true })
  globalThis.Future = { Novelty }
  onTestFinished(() => delete globalThis.Future)
  expect(() => db.put('key', [new Novelty()])).toThrow(/built-in Future.Novelty/)
  for (const value of [new URL('about:blank'), new MIMEType('a/b'), new BlockList()]) {
    expect(() => db.put('key', [value])).toThrow(TypeError)
  }
})

test('json refuses what it would empty, and keeps what it can spell', async () => {
  const db = await store(':memory:', { valueEncoding: 'json' })
  const named = Object.assign(new Map([[1, 2]]), { name: 'a' })
  for (const value of [new Map(), named, new Set([1]), /a/, new Error('a'), new ArrayBuffer(1)]) {
    for (const place of places(value)) expect(() => db.put('key', place)).toThrow(TypeError)
  }
  const spelt = Object.assign(new Set([1]), { toJSON: () => [1] })
  const coded = Object.assign(new Error(), { code: 7 })
  db.put('key', [{}, new Date(0), new URL('about:blank'), Uint8Array.of(1), Object(2), spelt, coded])
  expect(db.get('key')).toEqual([{}, '1970-01-01T00:00:00.000Z', 'about:blank', { 0: 1 }, 2, [1], { code: 7 }])
})

test.each(['msgpack', 'json'])("%s stores the fields of an app's own classes", async (valueEncoding) => {
  const db = await store(':memory:', { valueEncoding })
  function OldError() {
    this.n = 1
  }
  OldError.prototype = Object.create(Error.prototype)
  class Money {
    n = 1
  }
  Object.defineProperty(Money.prototype, Symbol.toStringTag, { value: 'Money' })
  class Watched {
    n = 1
  }
  Watched.prototype.constructor = new Proxy(Watched, {})
  const instances = [
    new Watched(),
    Object.assign(Object.create({ bound: OldError.bind(null) }), { n: 1 }),
    new (class extends EventTarget {
      n = 1
    })(),
    new OldError(),
    new Money(),
    new (class Request {
      n = 1
      get [Symbol.toStringTag]() {
        return 'Request'
      }
    })(),
    new (class {
      n = 1
      #cache = 2
      read() {
        return this.#cache
      }
    })(),
    Object.assign(Object.create(null), { n: 1 }),
    runInNewContext('({ n: 1 })'),
  ]
  const withoutState = new (class {
    get kind() {
      return 'ping'
    }
  })()
  db.put('key', [instances, withoutState, Object.assign(new EventEmitter(), { n: 1 })])
  expect(db.get('key')).toStrictEqual([instances.map(() => ({ n: 1 })), {}, expect.objectContaining({ n: 1 })])
})

test('values of another realm, and subclasses, come back as the built-in classes of this one', async () => {
  const db = await store()
  const source =
    '[new Map([[1, [2]]]), new Set([1]), new Date(5), /a/g, Int16Array.of(1), new ArrayBuffer(1), Object(1n)]'
  db.put('realm', runInNewContext(source))
  expect(db.get('realm')).toStrictEqual(eval(source))
  db.put('error', runInNewContext('new RangeError("far", { cause: 1 })'))
  expect(db.get('error')).toStrictEqual(new RangeError('far', { cause: 1 }))
  db.put('subclass', [new (class extends Map {})([[1, 2]]), new (class extends Int8Array {})(1)])
  expect(db.get('subclass')).toStrictEqual([new Map([[1, 2]]), Int8Array.of(0)])
})

test.each(['msgpack', 'json'])("%s stores a module's exports", async (valueEncoding) => {
  const db = await store(':memory:', { valueEncoding })
  const exports = await import('data:text/javascript,export const n = 1')
  db.put('key', exports)
  expect(db.get('key')).toStrictEqual({ n: 1 })
})

test('an error that has a name of its own keeps its built-in class', async () => {
  const db = await store()
  class Overdrawn extends RangeError {
    name = 'Overdrawn'
  }
  db.put('key', [new Overdrawn('a'), Object.assign(new TypeError('b'), { name: 'Renamed' })])
  expect(db.get('key')).toStrictEqual([new RangeError('a'), new TypeError('b')])
})
