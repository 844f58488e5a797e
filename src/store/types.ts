// How the types of keys and values follow from the encodings. `Name` is what the compiler has inferred for an
// encoding, such as 'utf8'. For one that is not given, that is `string`.
import type { TupleKey } from './encoding/tuple.js'

/** `Type`, unless the store was declared with something narrower, which its collections then keep. */
export type Narrowest<Declared, Type> = Declared extends Type ? Declared : Type

/** The keys of an encoding. If it is not given, or is one of several, they are `K`. The name `any` gives `any`. */
export type KeyOf<Name, K> = unknown extends Name
  ? Name
  : [Name] extends ['tuple']
    ? TupleKey
    : [Name] extends ['binary']
      ? Narrowest<K, Uint8Array>
      : [Name] extends ['utf8']
        ? Narrowest<K, string>
        : K

/**
 * The same for values. `StoreName` is the encoding that `V` followed from, if it did: then no other one gives a `V`.
 */
export type ValueOf<Name, V, StoreName> = unknown extends Name
  ? Name
  : string extends Name
    ? V
    : [Name] extends ['utf8']
      ? Narrowest<V, string>
      : [Name] extends ['binary']
        ? Narrowest<V, Buffer>
        : StoreName extends 'utf8' | 'binary'
          ? unknown
          : V

/** What `put` takes: a `V`, or where the values follow from the encoding, any `T` that the encoding may accept. */
export type Input<T, V, Name> = Name extends 'utf8'
  ? MayBe<T, string>
  : Name extends 'binary'
    ? MayBe<T, Uint8Array>
    : V

/** `never` if no `T` is a `Type`. So `unknown` passes, and by the lookup a generic `T` does too: see `Synchronous`. */
type MayBe<T, Type> = T & { yes: unknown }[T extends Type ? 'yes' : Type extends T ? 'yes' : never]

/** A key, or the first parts of a tuple key. */
export type Bound<K> = K | FirstParts<K>

type FirstParts<K> = K extends readonly [infer First, ...infer Rest]
  ? readonly [] | readonly [First] | readonly [First, ...FirstParts<Rest>]
  : never
