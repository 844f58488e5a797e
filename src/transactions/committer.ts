// Makes a state durable. A small commit takes one fence, and a large one two.
//
// Terms:
//   root          the page that makes a commit real. There are two, and commits write them in turn
//   listed page   one that shares its fence with a root. The root holds its stamp, so an open can see if it arrived
//   anchor        a number in the superblock: every root up to it is known to be complete
//
// Invariants:
// C1. No page that the durable root leads to, lists or has pending is overwritten. The same holds for a root that may
//     have become durable.
// C2. A root is written over the older one, and only once the newer one is durable.
// C3. Each page under a root is durable before the root is written, or the root lists it. So an open can tell a
//     whole commit from one that a crash cut short, by reading at most 128 pages.
// C4. The anchor never passes a durable root, and after a clean close both roots have reached it.
// C5. A background commit gives way only to a root that is durable and includes it. If the commit that overtakes it
//     fails, it goes on.
import { assertInvariant } from '../base/assert.js'
import { equalBytes, PAGE_BYTES } from '../base/bytes.js'
import type { PhysicalPage } from '../base/numbers.js'
import type { Vault } from '../file/vault.js'
import { ENTRY_BYTES, pageAt, STATE_BYTES } from '../pagemap/entry.js'
import type { Space } from '../pagemap/space.js'
import { LISTED_BYTES, type Writer } from '../pagemap/writer.js'
import { rewrite } from '../scm/media/medium.js'
import type { Head } from './head.js'
import { NO_PENDING, PENDING_BYTES } from './pending.js'
import {
  encodeRoot,
  fitsRoot,
  listedPages,
  MAX_EXTENTS,
  NO_LISTED,
  readRoot,
  type Root,
  ROOT_PAGES,
  rootPageFor,
} from './root.js'
import type { WorkingSet } from './working-set.js'

export interface CommitRequest {
  readonly head: Head
  /**
   * What the commit includes. `ended`: only the transactions that have ended. `data`: also the open one, which has
   * changed only data. `metadata`: also the open one, which may have changed rules, snapshots or the head.
   */
  readonly scope: 'ended' | 'data' | 'metadata'
  /** The open transaction only removes things, so it may use the reserve. Those that have ended always may. */
  readonly onlyRemoves?: boolean
  readonly freeExtents?: readonly number[]
}

/** A commit that has begun and is not durable yet. */
interface Attempt {
  readonly scope: CommitRequest['scope']
  /** Its sequence number is final only once it is written. */
  root: Root
  isWritten: boolean
}

/** Deleting keys that a snapshot holds frees nothing, so it must leave this much of the reserve for deleting snapshots. */
const METADATA_RESERVE_PAGES = 12

export class Committer {
  private readonly vault: Vault
  private readonly space: Space
  private readonly writer: Writer
  private readonly workingSet: WorkingSet
  private readonly openedRoot: Root
  private durable: Root
  /** Oldest first. There are two while a synchronous commit overtakes one in the background. */
  private attempts: Attempt[] = []
  /** Roots whose write failed, and may have reached the medium all the same. */
  private doubtful: Root[] = []
  /** Both root pages were written whole, so that one which does not read is damaged. */
  private bothRootsWhole: boolean
  private readonly page: Uint8Array = new Uint8Array(PAGE_BYTES)

  constructor(vault: Vault, space: Space, writer: Writer, workingSet: WorkingSet, root: Root) {
    this.vault = vault
    this.space = space
    this.writer = writer
    this.workingSet = workingSet
    this.openedRoot = root
    this.durable = root
    this.bothRootsWhole = !vault.recovery.crashed
  }

  /** The roots that C1 protects. */
  get heldRoots(): Root[] {
    return [this.durable, ...this.doubtful, ...this.attempts.map(({ root }) => root)]
  }

  get hasPendingEntries(): boolean {
    return this.durable.pending.length > 0
  }

  commitNow(request: CommitRequest): void {
    for (const device of this.commit(request)) device.fence()
  }

  /** The same with the fences off the event loop. One may run at a time, and `commitNow` may overtake it. */
  async commitInBackground(request: CommitRequest): Promise<void> {
    for (const device of this.commit(request)) await device.fenceInBackground()
  }

  /** Every commit. Each `yield` is a fence, which the caller makes on the device. */
  private *commit({ head, scope, onlyRemoves = false, freeExtents = [] }: CommitRequest): Generator<Vault['device']> {
    const { space, workingSet, writer } = this
    const { device } = this.vault
    device.confirm()

    // 1. Write the changed pages to free ones. A few pages of data go without the page map, as pending entries.
    const small = scope === 'data' ? space.withReserve(onlyRemoves, () => workingSet.writeAsPending()) : undefined
    if (small === undefined) {
      space.withReserve(onlyRemoves || scope === 'ended', () => {
        workingSet.writeOut()
        if (onlyRemoves && scope === 'data') space.ensure(METADATA_RESERVE_PAGES)
      })
    }
    const state = scope === 'ended' ? workingSet.endedState : workingSet.state
    const pending = small?.entries ?? NO_PENDING

    // 2. List all that was written since the last root, if it fits.
    const written = writer.takeListed()
    const listed = written !== undefined && fitsRoot(written, pending) ? written : undefined
    const root = {
      ...head,
      sequence: this.durable.sequence + 1,
      state,
      pending,
      listed: listed ?? NO_LISTED,
      freeExtents,
    }
    const attempt: Attempt = { scope, root, isWritten: false }
    const overtaken = this.attempts.at(-1)
    this.attempts.push(attempt)
    try {
      // 3. Make durable what the root rests on and does not list: its own pages, or a background commit (C2, C3).
      if (listed === undefined || overtaken !== undefined) yield device
      if (!this.attempts.includes(attempt)) return
      if (overtaken?.isWritten) {
        this.adopt(overtaken)
        attempt.root = { ...root, sequence: root.sequence + 1 }
      }

      // 4. Write the root, and make it durable.
      this.writeRoot(attempt)
      yield device
      if (this.attempts.includes(attempt)) this.adopt(attempt)
      if (small !== undefined) workingSet.adoptPending(small)
    } finally {
      this.attempts = this.attempts.filter((other) => other !== attempt)
    }
  }

  private writeRoot(attempt: Attempt): void {
    const { device, pages } = this.vault
    const { root } = attempt
    device.check()
    assertInvariant(!this.namesFreePage(root) && !this.namesFreePage(this.durable), 'C1', device)
    const isOnlyUnfencedRoot = !this.attempts.some(({ isWritten }) => isWritten)
    assertInvariant(isOnlyUnfencedRoot && root.sequence === this.durable.sequence + 1, 'C2', device)
    // An open transaction's attempt is left behind if the process exits in the middle of it, and need not be included.
    const includesEnded = this.attempts.every((other) => other.scope !== 'ended' || other.root.commit <= root.commit)
    assertInvariant(includesEnded, 'C5', device)
    try {
      pages.write(rootPageFor(root.sequence), 1, encodeRoot(root, this.page), 0)
      attempt.isWritten = true
    } catch (error) {
      this.doubtful.push(root)
      this.bothRootsWhole = false
      this.writer.forgetListed()
      throw error
    }
  }

  /** Looks only at the pages that the root names itself. `verify()` looks at all that lie below. */
  private namesFreePage({ state, listed, pending }: Root): boolean {
    const anyFree = (entries: Uint8Array, entryBytes: number): boolean => {
      for (let at = 0; at < entries.length; at += entryBytes) if (this.space.isFree(pageAt(entries, at))) return true
      return false
    }
    return anyFree(state, ENTRY_BYTES) || anyFree(listed, LISTED_BYTES) || anyFree(pending, PENDING_BYTES)
  }

  /** The attempt's root is durable. That ends it, and those before it, which it includes. */
  private adopt(attempt: Attempt): void {
    this.durable = attempt.root
    this.attempts = this.attempts.slice(this.attempts.indexOf(attempt) + 1)
    this.doubtful = []
    this.bothRootsWhole = true
  }

  /** After a crash, the root that the open found may be visible and not durable. The next commit will build on it. */
  settle(): void {
    const { device, layout, superblock } = this.vault
    if (!this.vault.recovery.crashed || this.durable.sequence <= superblock.anchor) return
    for (const page of [...listedPages(this.durable), rootPageFor(this.durable.sequence)]) {
      if (page < this.vault.pageCount) rewrite(device, layout.pageOffset(page), layout.recordBytes)
    }
    device.fence()
    this.vault.update({ anchor: this.durable.sequence })
  }

  /** The root pages that should hold the durable root, or the one before it, and do not. */
  damagedRoots(): PhysicalPage[] {
    const { sequence } = this.durable
    const expected = this.bothRootsWhole ? ROOT_PAGES : [rootPageFor(sequence)]
    return expected.filter((page) => (readRoot(this.vault, page)?.sequence ?? -1) < sequence - 1)
  }

  /** Leaves the durable state in both roots, so that either can be lost, and records the clean close. */
  close(): void {
    const { durable, vault } = this
    const untouched = durable === this.openedRoot && this.bothRootsWhole && this.damagedRoots().length === 0
    if (untouched) return vault.markClosed(vault.superblock.anchor)
    const { state, dirtyPages } = this.workingSet
    const isAllDurable = dirtyPages === 0 && equalBytes(state, 0, durable.state, 0, STATE_BYTES)
    assertInvariant(isAllDurable && !this.hasPendingEntries, 'C3', vault.device)
    const request = { head: durable, scope: 'ended', freeExtents: this.space.longestExtents(MAX_EXTENTS) } as const
    // Whatever was written since the last commit has been rolled back, so no root needs to list it.
    this.writer.takeListed()
    this.commitNow(request)
    const anchor = this.durable.sequence
    this.commitNow(request)
    assertInvariant(anchor > durable.sequence && anchor === this.durable.sequence - 1, 'C4', vault.device)
    vault.markClosed(anchor)
  }
}
