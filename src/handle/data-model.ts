import type { FrozenView } from '../pagemap/frozen-view.js'
import type { Contents } from '../transactions/buffer/contents.js'
import type { DamageModel } from '../upkeep/damage.js'
import type { Connection } from './connection.js'

/** @internal What differs between a volume and a store: the meaning that each gives to logical pages. */
export interface DataModel<Self, Change, Lost> extends DamageModel<Lost> {
  readonly content: 'volume' | 'store'
  /** A handle like this one for a snapshot or an overlay. */
  wrap(connection: Connection): Self
  /** What differs between two states of one file. */
  diff(before: Contents<FrozenView>, after: Contents<FrozenView>): Change[]
  /** Takes what has expired out of the pages, and yields after each step. */
  purge?(): Iterable<void>
  /** Puts the same contents into fewer logical pages, and yields after each step. */
  repack?(): Iterable<void>
  /** Runs inside the transaction of a revert. */
  afterRevert?(): void
}
