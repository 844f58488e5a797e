import type { FrozenView, Location, View } from '../pagemap/reader.js'
import type { Loss } from '../upkeep/verify.js'
import type { Session } from './connection.js'

/** @internal A page that is authentic, and contradicts the structure around it. */
export interface Flaw<Lost> extends Location {
  readonly lost: Lost[]
}

/** @internal Checks the states of one file. */
export interface StructureCheck<Lost> {
  /** Adds the flaws of one state to the list, and yields after each page. */
  check(view: FrozenView, flaws: Flaw<Lost>[]): Generator<void>
}

/** @internal What a volume and a store each make of logical pages. */
export interface Flavour<Self, Change, Lost> {
  readonly content: 'volume' | 'store'
  /** A handle like this one for a snapshot or an overlay. */
  wrap(session: Session): Self
  /** What differs between two states of one file. */
  diff(before: FrozenView, after: FrozenView): Change[]
  /** What the user has lost with some pages. */
  describe(view: View, loss: Loss): Lost[]
  /** A check for the states of one file, where logical pages have a structure. */
  createStructureCheck?(): StructureCheck<Lost>
  /** Runs inside the transaction of a revert. */
  afterRevert?(): void
}
