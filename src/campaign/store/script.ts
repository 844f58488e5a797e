/**
 * When an entry expires: a `brief` one within the next tick, and so before any recovery, and a `lasting` one long after
 * every trial.
 */
export type Life = 'brief' | 'lasting'

/** The keys from one on, up to another that is left out. */
export type KeyRange = readonly [gte: number, lt: number]

/** In a volume, `key` selects one of its items and `collection` is ignored. Only a store has lives and ranges. */
export type Edit =
  | {
      readonly kind: 'put'
      readonly collection: string
      readonly key: number
      readonly length: number
      readonly life?: Life
    }
  | { readonly kind: 'delete'; readonly collection: string; readonly key: number }
  | { readonly kind: 'clear'; readonly collection: string; readonly range?: KeyRange }
  /** A nested transaction. A `rollback` throws at its end. */
  | { readonly kind: 'nested' | 'rollback'; readonly edits: readonly Edit[] }

/** One synchronous call that is all or nothing. */
export type Change =
  /** A single edit is made without a transaction around it. */
  | { readonly kind: 'commit' | 'abort'; readonly edits: readonly Edit[] }
  | { readonly kind: 'snapshot' | 'forget' | 'revert'; readonly name: string }
  /** Takes a collection out of snapshots, or back in. */
  | { readonly kind: 'move'; readonly collection: string }
  /** `lock` sets or lifts a rule on something that no edit touches. `grow` is a volume's and `reset` an overlay's. */
  | { readonly kind: 'lock' | 'grow' | 'reset' }

/** Calls of `transactionAsync` that are made together, and then awaited. */
export interface Group {
  readonly kind: 'group'
  readonly commits: readonly (readonly Edit[])[]
}

export type Step =
  | Change
  | Group
  /** `tick` lets a second pass. Between `fill-disk` and `free-disk` the file cannot grow. */
  | { readonly kind: 'flush' | 'tick' | 'reopen' | 'checkpoints' | 'fill-disk' | 'free-disk' }
  /** On a full disk: puts values of this length until one is refused, deletes them all, and puts one again. */
  | { readonly kind: 'exhaust'; readonly length: number }
  /** A second passes in which no background sync gets to run, and then this commit is made. */
  | { readonly kind: 'busy'; readonly by: Change }
  | { readonly kind: 'add-key' | 'change-key' | 'remove-key' }
  | { readonly kind: 'compact' | 'repack' | 'backup' | 'rotate'; readonly meanwhile: readonly Change[] }
  /** Does steps that should remove expired entries from the store's own keys, and counts whether they have. */
  | { readonly kind: 'purge'; readonly by: 'the timer' | 'puts' | 'compact'; readonly steps: readonly Step[] }
  /** Makes the edits in an overlay on another medium, and merges it. */
  | { readonly kind: 'merge'; readonly edits: readonly Edit[] }
  /**
   * Starts a flush or a group, and does `by` while that waits for its sync. With `late`, the sync reaches the medium
   * only after that.
   */
  | { readonly kind: 'overtake'; readonly group?: Group; readonly late: boolean; readonly by: Change | Group }

/** The life of one volume or store, as plain data. */
export interface Script {
  readonly subject: 'store' | 'volume'
  /**
   * What the crashed medium starts as: the file that `prelude` left, nothing, or a copy of that file or an overlay
   * on it, with the file itself on another medium. `new-overlay` is made by the workload.
   */
  readonly origin: 'file' | 'nothing' | 'backup' | 'salvage' | 'overlay' | 'new-overlay'
  readonly lazy: boolean
  readonly plaintextPages: number
  readonly prelude: readonly Step[]
  /** The prelude ends with a kill and not with a close, so its last commits are still in the log. */
  readonly killed: boolean
  /** The workload opens the file, does these and closes it. */
  readonly steps: readonly Step[]
  /** What each recovery goes on to do before it closes the file. */
  readonly afterwards: readonly Step[]
}
