// For a `lib` that has the iterator helpers.
import type { Store } from 'pageseal'

export function use(store: Store<number>): number[] {
  using entries = store.range()
  const keys: IteratorObject<string> = store.rangeKeys()
  // @ts-expect-error The keys are text.
  store.rangeKeys().map((key: number) => key)
  const values = entries.filter(([key]) => key !== '').map(([, value]) => value)
  return [...values.take(2).toArray(), ...keys.map((key) => key.length)]
}
