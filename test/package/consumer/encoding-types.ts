// The types that follow from the encodings, and the calls that must not compile.
import { type Collection, openStore, openVolume, type Store, type TupleKey } from 'pageseal'

interface Job {
  url: string
}
type Due = ['due', number, bigint]

/** Unlike an assignment, this tells `any` and narrower types from the one expected. */
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
declare function entryOf<T>(keys: { range(): Iterable<T> }): { is<Expected>(same: Same<T, Expected>): void }
declare function typeOf<T>(value: T): { is<Expected>(same: Same<T, Expected>): void }
declare const key: Uint8Array
declare const something: unknown

export async function stores() {
  const plain = await openStore('a', { key })
  entryOf(plain).is<[key: string, value: unknown]>(true)
  const tuples = await openStore('a', { key, keyEncoding: 'tuple' })
  entryOf(tuples).is<[key: TupleKey, value: unknown]>(true)
  const jobs = await openStore<Job>('a', { key, keyEncoding: 'tuple', valueEncoding: 'json' })
  entryOf(jobs).is<[key: TupleKey, value: Job]>(true)
  const text = await openStore('a', { key, valueEncoding: 'utf8' })
  entryOf(text).is<[key: string, value: string]>(true)
  const bytes = await openStore('a', { key, keyEncoding: 'binary', valueEncoding: 'binary' })
  entryOf(bytes).is<[key: Uint8Array, value: Buffer]>(true)
  const options = { key, keyEncoding: 'tuple', valueEncoding: 'utf8' } as const
  const both = await openStore('a', options)
  entryOf(await both.overlay()).is<[key: TupleKey, value: string]>(true)
  entryOf(both.snapshots.open('a')).is<[key: TupleKey, value: string]>(true)

  tuples.put(['a', 1, 2n, true, new Date(), key], 1, { ttlMs: 1 })
  bytes.put(key, key)
  // @ts-expect-error Null is no part of a key.
  tuples.get(['a', null])
  // @ts-expect-error The keys are text.
  plain.get(['a'])
  // @ts-expect-error The values are text.
  text.put('a', 1)
  // @ts-expect-error The values are text.
  text.put('a', { url: '' })
  // @ts-expect-error The values are bytes.
  bytes.put(key, 'text')
  // @ts-expect-error The values are bytes, not wider numbers.
  bytes.put(key, new Uint16Array(1))
  // @ts-expect-error A declared type takes nothing else.
  jobs.put('a', something)
  // @ts-expect-error The field is misspelt.
  jobs.put('a', { url: '', ulr: '' })
  // @ts-expect-error The option is misspelt.
  await openStore('a', { key, valueEncoding: 'utf8', shard: true })
  // @ts-expect-error There is no such encoding.
  await openStore('a', { key, valueEncoding: 'utf8', keyEncoding: 'tupel' })
}

export async function collections<T>(jobs: Store<Job>, generic: T) {
  entryOf(jobs.collection('a')).is<[key: string, value: Job]>(true)
  entryOf(jobs.collection('a', { keyEncoding: 'tuple' })).is<[key: TupleKey, value: Job]>(true)
  entryOf(jobs.collection('a', { valueEncoding: 'utf8' })).is<[key: string, value: string]>(true)
  entryOf(jobs.collection<number>('a', { keyEncoding: 'tuple' })).is<[key: TupleKey, value: number]>(true)
  entryOf(jobs.collection<number>('a', { keyEncoding: 'binary' })).is<[key: Uint8Array, value: number]>(true)
  const bytes = jobs.collection('a', { keyEncoding: 'binary', valueEncoding: 'binary' })
  entryOf(bytes).is<[key: Uint8Array, value: Buffer]>(true)

  const store = await openStore('a', { key, keyEncoding: 'tuple', valueEncoding: 'binary' })
  entryOf(store.collection('a')).is<[key: TupleKey, value: Buffer]>(true)
  entryOf(store.collection('a', { keyEncoding: 'utf8' })).is<[key: string, value: Buffer]>(true)
  entryOf(store.collection('a', { valueEncoding: 'json' })).is<[key: TupleKey, value: unknown]>(true)
  entryOf(store.collection<Job>('a', { valueEncoding: 'json' })).is<[key: TupleKey, value: Job]>(true)
  entryOf(store.collection<Buffer>('a', { keyEncoding: 'utf8' })).is<[key: string, value: Buffer]>(true)

  bytes.put(key, key)
  store.collection('a').put(1, key)
  // @ts-expect-error The values are bytes, as the store's are.
  store.collection('a').put(1, 'text')
  // @ts-expect-error The keys are bytes.
  bytes.get('a')
  // @ts-expect-error A declared type takes nothing else.
  jobs.collection('a').put('a', generic)
  // @ts-expect-error The option is misspelt.
  jobs.collection('a', { keyEncoding: 'tuple', valueEncodng: 'utf8' })
  // @ts-expect-error There is no such encoding.
  jobs.collection('a', { valueEncoding: 'text' })
}

export async function narrowedTuples(store: Store) {
  const due = store.collection<Job, Due>('a', { keyEncoding: 'tuple' })
  entryOf(due).is<[key: Due, value: Job]>(true)
  due.range({ prefix: ['due'], gte: ['due', 1], lt: ['due', 2, 3n] })
  due.rangeKeys({ prefix: [] })
  due.clear({ prefix: ['due', 1] as const })
  due.watch({ prefix: ['due'] }, (keys) => typeOf(keys).is<Due[]>(true))
  // @ts-expect-error A key has all its parts.
  due.get(['due', 1])
  // @ts-expect-error The second part is a number.
  due.count({ prefix: ['due', 'soon'] })
  // @ts-expect-error No part may be left out before another.
  due.count({ prefix: ['due', undefined, 1n] })

  const several = await openStore<Job, Due | ['done', string]>('a', { key, keyEncoding: 'tuple' })
  several.count({ prefix: ['done'], gt: ['due', 1] })
  // @ts-expect-error No key starts so.
  several.count({ prefix: ['late'] })
  return [due, several] satisfies Collection<Job, TupleKey>[]
}

export async function transactions<T>(store: Store, work: () => T, later: () => Promise<T>) {
  const volume = await openVolume('a', { key, size: 4096 })
  const collection = store.collection('a')
  typeOf(store.transaction(() => store.count())).is<number>(true)
  typeOf(collection.transactionAsync(() => store.has('a'))).is<Promise<boolean>>(true)
  typeOf(volume.transactionAsync(() => something)).is<Promise<unknown>>(true)
  // @ts-expect-error The callback is async.
  store.transaction(async () => {})
  // @ts-expect-error The callback is async.
  await store.transactionAsync(async () => 1)
  // @ts-expect-error The callback is async.
  collection.transaction(async () => something)
  // @ts-expect-error The callback returns a promise.
  await collection.transactionAsync(() => store.flush())
  // @ts-expect-error The callback is async.
  volume.transaction(async () => JSON.parse(''))
  // @ts-expect-error The callback returns a promise, of whatever type.
  await volume.transactionAsync(later)
  return store.transactionAsync(work)
}

export function withoutHelpers(store: Store<Job>) {
  using keys = store.rangeKeys()
  // @ts-expect-error This file is compiled with a `lib` that has no iterator helpers.
  keys.toArray()
}
