import type { FrozenView, View } from './reader.js'
import type { Session } from './session.js'
import type { Loss } from './verify.js'

/** @internal What a volume and a store each make of logical pages. */
export interface Flavour<Self, Change, Lost> {
  readonly content: 'volume' | 'store'
  /** A handle like this one for a snapshot or an overlay. */
  wrap(session: Session): Self
  /** What differs between two states of one file. */
  diff(before: FrozenView, after: FrozenView): Change[]
  /** What the user has lost with some pages. */
  describe(view: View, loss: Loss): Lost[]
  /** Runs inside the transaction of a revert. */
  afterRevert?(): void
}
