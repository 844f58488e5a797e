// Gives back the space of expired entries. A *round* looks at the summaries in every twig, and rewrites the leaves that
// have such entries. Like a merge it is no commit, and no reader can tell. Puts pay for its steps, since a busy writer
// starves timers, and a timer does the rest.
//
// It moves keys to other logical pages, after which an overlay on the contents no longer fits. So by itself it starts
// only after a commit, which has that effect too, and it rests while the contents are those of a new overlay or backup.
import { PAGE_BYTES } from '../base/bytes.js'
import { hasCode, PagesealError, unlessDamaged } from '../base/errors.js'
import { writeDocument } from '../pagemap/document.js'
import { HAS_EXPIRIES_MAP } from '../pagemap/entry.js'
import { isDiskFull } from '../pagemap/space.js'
import type { View } from '../pagemap/view.js'
import type { Derived } from '../transactions/derived.js'
import type { TransactionManager } from '../transactions/manager.js'
import { NEVER, NO_KEY } from './btree/node.js'
import { findEarliestExpiry, removeExpired } from './btree/remove.js'
import type { Tree } from './btree/tree.js'
import { listTrees, OWN_KEYS } from './collections.js'
import { withRun } from './page-model.js'

/** About how many pages a step rewrites. */
const STEP_PAGES = 96
/** What a step is tried with on a full disk. */
const LEAST_STEP_PAGES = 4
// What else a step counts, in pages: looking at a twig, and writing it with the map nodes above.
const LOOK_COST = 2
const CHANGE_COST = 6
/** A step for every so many bytes that are put keeps the expired entries below a quarter of the store. */
const BYTES_PER_STEP = (STEP_PAGES * PAGE_BYTES) / 4
const MAX_STEPS_PER_PUT = 8
/** The timer rests this long after a round, and for each of its steps a little longer. */
const REST_MS = 500
const REST_MS_PER_STEP = 50
/** Timers stop while a machine sleeps, and its clock does not. */
const MAX_WAIT_MS = 60_000
/** After another handle had the turn. */
const RETRY_MS = 20

/** Without this nobody looks for expired entries. It is not among the rules, since an overlay must not write those. */
export function hasExpiries(view: View): boolean {
  return unlessDamaged(() => view.read(HAS_EXPIRIES_MAP, 0) >= 0) ?? true
}

/** Call it in a transaction. */
export function setHasExpiries(file: TransactionManager): void {
  file.changePages((pages) => writeDocument(pages, HAS_EXPIRIES_MAP, true))
}

/** One round. It yields after each step, and returns the earliest expiry that it has left. */
export function* purgeStore(file: TransactionManager): Generator<void, number> {
  const trees = unlessDamaged(() => [...listTrees(file.contents).values()]) ?? []
  const round = { earliest: NEVER }
  let spent = 0
  for (const tree of [OWN_KEYS, ...trees]) {
    for (const cost of purgeTree(file, tree, round)) {
      spent += cost
      if (spent < STEP_PAGES) continue
      spent = 0
      yield
    }
  }
  return round.earliest
}

/** Yields the cost of each thing that it does. It passes over damage, and what a full disk has no room to rewrite. */
function* purgeTree(file: TransactionManager, tree: Tree, round: { earliest: number }): Generator<number> {
  let key: Uint8Array | undefined = NO_KEY
  try {
    while (key !== undefined) {
      const from: Uint8Array = key
      const found = unlessDamaged(() => findEarliestExpiry(file.pages.view, tree, from))
      if (found === undefined) return
      const isDue = found.earliest <= file.clock.now()
      const leaves = isDue ? tryRemoving(file, tree, from, STEP_PAGES) : 0
      if (!isDue) round.earliest = Math.min(round.earliest, found.earliest)
      // After a change the same twig is looked at again.
      key = leaves > 0 ? from : found.next
      for (const copy of [from, found.next]) if (copy !== key) copy?.fill(0)
      yield leaves > 0 ? leaves + CHANGE_COST : LOOK_COST
    }
  } finally {
    key?.fill(0)
  }
}

/** Returns how many leaves it has rewritten. */
function tryRemoving(file: TransactionManager, tree: Tree, key: Uint8Array, maxLeaves: number): number {
  const nowMs = file.clock.now()
  try {
    return file.rearrange(maxLeaves, (pages) =>
      withRun((run) => removeExpired(pages, tree, run, key, nowMs, maxLeaves)),
    )
  } catch (error) {
    if (!isDiskFull(error, file.vault) && !hasCode(error, 'CORRUPT')) throw error
    return maxLeaves > LEAST_STEP_PAGES ? tryRemoving(file, tree, key, LEAST_STEP_PAGES) : 0
  }
}

/** Runs the rounds of one writable store. */
export class Purger {
  private readonly file: TransactionManager
  private readonly expiries: Derived<boolean>
  private round: Generator<void, number> | undefined
  private roundSteps: number = 0
  /** The round may miss an entry, because that was not in the pages when it began. */
  private isRoundStale: boolean = false
  /** How many rounds the timer has ended since the last put. */
  private quietRounds: number = 0
  private unpaidBytes: number = 0
  private timer: { readonly isSoon: boolean; cancel(): void } | undefined

  constructor(file: TransactionManager) {
    this.file = file
    this.expiries = file.derive([HAS_EXPIRIES_MAP], () => hasExpiries(file.pages.view))
  }

  /** Of the live contents. */
  get hasExpiries(): boolean {
    return this.expiries.value
  }

  /** Call it in the transaction of each put. */
  notePut(bytes: number): void {
    const { file } = this
    // An overlay would only copy its base's leaves.
    if (!this.hasExpiries || file.pages.base !== undefined) return
    this.unpaidBytes = Math.min(this.unpaidBytes + bytes, MAX_STEPS_PER_PUT * BYTES_PER_STEP)
    while (this.unpaidBytes >= BYTES_PER_STEP && file.mayMoveKeys) {
      this.unpaidBytes -= BYTES_PER_STEP
      if (this.step() !== undefined) this.unpaidBytes = 0
    }
    this.isRoundStale = true
    this.quietRounds = 0
    if (this.timer?.isSoon !== true) this.setTimer(REST_MS, true)
  }

  /** Returns the earliest expiry that is left, if the round has ended. */
  private step(): number | undefined {
    const { file } = this
    const round = this.round ?? purgeStore(file)
    if (this.round === undefined) {
      this.roundSteps = 0
      this.isRoundStale = file.operationCount > 0
    }
    // A generator that has thrown is done.
    this.round = undefined
    this.roundSteps++
    const { done, value } = round.next()
    if (done) return value
    this.round = round
    return undefined
  }

  private setTimer(delayMs: number, isSoon: boolean): void {
    this.timer?.cancel()
    this.timer = { isSoon, cancel: this.file.vault.environment.setTimer(() => this.onTimer(), delayMs) }
  }

  private onTimer(): void {
    const { file } = this
    const work = (): void => {
      if (!file.mayMoveKeys) return this.stop()
      const earliest = file.unnoticed(() => this.step())
      if (earliest === undefined) return this.setTimer(0, true)
      const restMs = REST_MS + this.roundSteps * REST_MS_PER_STEP
      // The merge that a stale round waits for may be long in coming.
      const dueMs = Math.min(earliest - file.clock.now(), this.isRoundStale ? REST_MS * 2 ** this.quietRounds : NEVER)
      this.quietRounds = Math.min(this.quietRounds + 1, Math.log2(MAX_WAIT_MS / REST_MS))
      if (dueMs !== NEVER) this.setTimer(Math.max(restMs, Math.min(dueMs, MAX_WAIT_MS)), dueMs <= restMs)
    }
    this.timer = undefined
    try {
      if (file.vault.device.failure === undefined && !file.access.tryTurn(work)) this.setTimer(RETRY_MS, true)
    } catch (error) {
      // The data is as it was. A failed medium shows in the next call.
      if (!(error instanceof PagesealError)) throw error
    }
  }

  /** It also ends the round, which holds a key. */
  stop(): void {
    this.timer?.cancel()
    this.timer = undefined
    this.round?.return(NEVER)
    this.round = undefined
  }
}
