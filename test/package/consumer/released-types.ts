// Programs that compiled against version 0.1.0, and ran.
import {
  type Collection,
  type EncodingOptions,
  openStore,
  openVolume,
  type RangeIterator,
  type RangeOptions,
  type Store,
  type StoreOptions,
} from 'pageseal'
import { KeyvPageseal } from 'pageseal/keyv'

interface User {
  name: string
}
type Colour = 'red' | 'green'

declare const key: Uint8Array
declare const options: StoreOptions
declare const encodings: EncodingOptions
declare const something: unknown
declare const anything: ReturnType<typeof JSON.parse>
declare const either: boolean
declare function takes<T>(value: T): void

export async function typeArguments() {
  takes<User | undefined>((await openStore<User>('a', { key, valueEncoding: 'json' })).get('a'))
  takes<User | undefined>((await openStore<User>('a', { key, keyEncoding: 'binary' })).get(key))
  takes<Colour | undefined>((await openStore<Colour>('a', { key, valueEncoding: 'utf8' })).get('a'))
  takes<Buffer[]>([...(await openStore<User, Buffer>('a', { key, keyEncoding: 'binary' })).rangeKeys()])
  takes<number>((await openStore<typeof anything, typeof anything>('a', { key, valueEncoding: 'utf8' })).get(1))
  const store = await openStore<User>('a', { key })
  takes<Buffer[]>([...store.collection<number, Buffer>('a', { keyEncoding: 'binary' }).rangeKeys()])
  takes<'utf8' | undefined>(store.collection<'utf8'>('a').get('a'))
  takes<User | undefined>(store.collection('a', { valueEncoding: 'json' }).get('a'))
  takes<Awaited<ReturnType<typeof openStore<User, string>>>>(store)
  takes<Awaited<ReturnType<typeof openStore<User>>>>(store)
  takes<ReturnType<typeof store.collection<User, string>>>(store)
  takes<Parameters<typeof openStore>[1]>({ key })
  takes<Parameters<typeof store.put>>(['a', { name: 'Ada' }])
}

export async function optionsInVariables() {
  const store = await openStore('a', options)
  store.put('a', 1)
  takes<string[]>([...store.rangeKeys(), ...store.collection('a', encodings).rangeKeys()])
  takes<string[]>([...store.collection<User>('a', anything).rangeKeys()])
  takes<string[]>([...store.collection('a', anything).rangeKeys()])
  takes<string[]>([...(await openStore('a', { ...options, valueEncoding: 'utf8' })).rangeKeys()])
  takes<string[]>([...(await openStore('a', { key, keyEncoding: either ? 'utf8' : 'binary' })).rangeKeys()])
  const mixed = await openStore('a', { key, valueEncoding: either ? 'utf8' : 'json' })
  mixed.put('a', 1)
  const parsed = await openStore('a', anything)
  parsed.put(key, 1)
}

export async function annotations() {
  takes<Store<unknown, Uint8Array>>(await openStore('a', options))
  takes<Store<unknown, Uint8Array>>(await openStore('a', { key, keyEncoding: 'binary', valueEncoding: 'binary' }))
  takes<Store<Colour, Colour>>(await openStore('a', { key, valueEncoding: 'utf8' }))
  takes<Promise<Store<Uint8Array>>>(openStore('a', { key, valueEncoding: 'binary' }))
  const store = await openStore('a', { key })
  takes<Collection<User>>(store.collection('a'))
  takes<Collection<Colour, Buffer>>(store.collection('a', { keyEncoding: 'binary', valueEncoding: 'utf8' }))
}

export async function widerTypes(users: Store<User, Colour>, buffers: Store<Buffer, Buffer>) {
  let text = await openStore('a', { key, valueEncoding: 'utf8' })
  const bytes = await openStore('a', { key, keyEncoding: 'binary', valueEncoding: 'binary' })
  takes<Store[]>([users, text, await text.overlay(), text.snapshots.open('a')])
  takes<Collection[]>([users, text, text.collection('a'), users.collection('a', { valueEncoding: 'binary' })])
  takes<Store<unknown, Uint8Array>[]>([bytes, buffers])
  takes<Store<unknown, unknown>[]>([bytes, buffers, text, users])
  takes([new KeyvPageseal(text), new KeyvPageseal(bytes), new KeyvPageseal(users)])
  takes<Colour[]>([...users.collection('a', { keyEncoding: 'utf8' }).rangeKeys()])
  takes<Buffer[]>([...buffers.collection('a', { keyEncoding: 'binary' }).rangeKeys()])
  await text.close()
  text = await openStore('b', { key })
  return text
}

export async function looseValues<T>(generic: T, loose: Store<typeof anything>, object: object) {
  const text = await openStore('a', { key, valueEncoding: 'utf8' })
  for (const keys of [text, text.collection('a'), await text.overlay()]) keys.put('a', something)
  text.put('a', anything)
  text.put('a', generic)
  text.put('a', process.env.HOME)
  text.put('a', either ? 'one' : 1)
  text.collection('a', { valueEncoding: 'json' }).put('a', { name: 'Ada' })
  text.collection('a', encodings).put('a', 1)
  takes(text.collection('a', { valueEncoding: 'msgpack' }).get('a') as User)
  takes(text.get('a') as Colour)
  const bytes = text.collection('a', { valueEncoding: 'binary' })
  bytes.put('a', something)
  bytes.put('a', object)
  bytes.put('a', key as ArrayBufferView)
  takes(bytes.get('a') as Uint8Array)
  takes<number>(loose.collection('a', { valueEncoding: 'utf8' }).get('a').length)
}

export async function generics<V, K>(store: Store<V, K>, range: RangeOptions<K>, at: K, value: V) {
  store.put(at, value)
  store.collection('a').put(at, value)
  store.collection('a', { valueEncoding: 'json' }).put(at, value)
  takes<K | undefined>(range.prefix)
  takes<[K, V][]>([...store.range(range), ...store.collection('a').range({ gt: at })])
  takes<Collection<V, K>>(store)
  takes<Store<V, K>>(await openStore<V, K>('a', options))
  takes<Store<V>>(await openStore('a', { key, valueEncoding: 'utf8' }))
}

export async function transactions<T, U extends object>(store: Store, work: () => T, other: () => U) {
  const volume = await openVolume('a', { key, size: 4096 })
  takes<T[]>([store.transaction(work), store.collection('a').transaction(work), volume.transaction(() => work())])
  takes<U>(store.transaction(other))
  takes<T | undefined>(store.transaction(() => (either ? work() : undefined)))
  takes<T[]>(store.transaction(() => [work()]))
  takes<number>(store.transaction(() => anything))
  takes<unknown>(store.transaction(() => something))
  takes<Colour>(store.transaction(() => 'red'))
  takes<[number, string]>(store.transaction(() => [1, 'a']))
  takes<{ saved: Promise<void> }>(store.transaction(() => ({ saved: Promise.resolve() })))
  takes<{ transaction<R>(callback: () => R): R }[]>([store, store.collection('a'), volume])
  store.transaction<void>(() => store.delete('a'))
  store.transaction(() => (either ? Promise.resolve() : undefined))
  store.transaction(() => {})
  store.transaction(anything)
  store.transaction(() => {
    throw new Error('Roll back')
  })
  return store.transaction(() => 1)
}

export function wrapper<A extends unknown[], R>(store: Store, work: (...args: A) => R): (...args: A) => R {
  return (...args) => store.transaction(() => work(...args))
}

export function wrapperOfFunction<F extends () => typeof anything>(store: Store, work: F): ReturnType<F> {
  store.transaction((): ReturnType<F> => work())
  return store.transaction(work)
}

export function iterators(store: Store<User, Colour>) {
  using entries = store.range()
  const [first, user] = entries.next().value
  takes([first, user, entries.return()])
  takes<IterableIterator<[string, User]>>(entries)
  takes<RangeIterator<string>>(store.rangeKeys())
}
