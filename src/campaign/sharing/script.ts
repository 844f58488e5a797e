import type { Change, Group, Script } from '../store/script.js'
import type { Place } from './places.js'

/** One of the two writers. While that one has no handle, the other does its steps. If neither has, it opens one. */
export type Seat = 0 | 1

/** A call on the handle of one writer. */
export type Call = { readonly by: Seat } & (
  | Change
  | Group
  | { readonly kind: 'flush' | 'verify' | 'add-key' | 'change-key' | 'remove-key' }
  | { readonly kind: 'compact'; readonly meanwhile: readonly Call[] }
)

/** Kills the writer that next comes to this place, or to any, once `after` such operations have passed. */
export interface Kill {
  readonly kind: 'kill'
  readonly at: Place | 'any'
  readonly after: number
  /** If the operation is a write, this part of it is made, from 0 up to 1. */
  readonly part: number
}

export type Step =
  | Call
  | Kill
  /** An `open` by a writer that has a handle does nothing, nor does a `close` by one that has none. */
  | { readonly kind: 'open' | 'close'; readonly by: Seat }
  /** At the next sync outside a turn, the other writer makes this change before that sync takes effect. */
  | { readonly kind: 'overtake'; readonly change: Change }
  /** `tick` lets a second pass. With `iterate` the reader finishes the iterator that it has, and starts another. */
  | { readonly kind: 'tick' | 'iterate' }
  /** A tick in which a writer's timer should remove expired entries. It counts whether that has. */
  | { readonly kind: 'purge' }

/** The life of a volume or store with two writers and a reader, as plain data. */
export interface SharingScript extends Pick<Script, 'subject' | 'plaintextPages' | 'prelude' | 'killed'> {
  readonly origin: 'file' | 'nothing'
  /** For each writer. */
  readonly lazy: readonly [boolean, boolean]
  /** If false there is one writer at a time, which opens without `shared`. */
  readonly writersShare: boolean
  /** The reader reads before every so many operations of the writers. */
  readonly readEvery: number
  readonly steps: readonly Step[]
  /** What shared handles do after a crash. Without it, one handle that does not share recovers the file. */
  readonly afterwards?: readonly Step[]
}
