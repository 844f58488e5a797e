// Makes a state durable, with one sync where it is small.
//
// Invariants:
// C1. No page under the durable root, pending in it or listed by it is overwritten; nor any of a root that may have become durable.
// C2. A root is written over the older one, and only once the newer one is durable.
// C3. Each page under a root is durable before the root is written, or the root lists it. So an open can tell a
//     whole commit from one that a crash cut short, by reading at most 128 pages.
// C4. The superblock's anchor never passes a durable root, and after a clean close both roots have reached it.
// C5. A background commit gives way only to a root that is durable and includes it. If what overtakes it fails, it
//     goes on.
import { PAGE_BYTES } from '../base/bytes.js'
import type { Vault } from '../file/vault.js'
import type { Writer } from '../pagemap/writer.js'
import { rewrite } from '../scm/media/medium.js'
import { NO_PENDING } from './pending.js'
import { encodeRoot, fitsRoot, type Head, listedPages, readRoot, type Root, ROOT_PAGES, rootPageFor } from './root.js'

const NO_PAGES: Uint8Array = new Uint8Array(0)

interface Syncing {
  readonly root: Root
  written: boolean
}

export class Committer {
  durable: Root
  /** Both root pages were written whole, so that one which does not read is damaged. */
  private bothRootsWhole: boolean
  private readonly openedRoot: Root
  private readonly vault: Vault
  private readonly writer: Writer
  private readonly page: Uint8Array = new Uint8Array(PAGE_BYTES)
  /** The root of a commit that is syncing in the background. */
  private syncing: Syncing | undefined
  /** Roots whose write failed, and may have reached the medium all the same. */
  private doubtful: Root[] = []

  constructor(vault: Vault, writer: Writer, root: Root) {
    this.vault = vault
    this.writer = writer
    this.durable = this.openedRoot = root
    this.bothRootsWhole = !vault.recovery.crashed
  }

  /** C1. */
  get heldRoots(): Root[] {
    return [this.durable, ...this.doubtful, ...(this.syncing === undefined ? [] : [this.syncing.root])]
  }

  /** After a crash: what is visible may not be durable, and the next commit builds on it. */
  settle(): void {
    const { device, layout, superblock } = this.vault
    if (!this.vault.recovery.crashed || this.durable.sequence <= superblock.anchor) return
    for (const page of [...listedPages(this.durable), rootPageFor(this.durable.sequence)]) {
      if (page < this.vault.pageCount) rewrite(device, layout.pageOffset(page), layout.recordBytes)
    }
    device.fence()
    this.vault.update({ anchor: this.durable.sequence })
  }

  commit(head: Head, freeExtents: readonly number[] = []): void {
    const { device } = this.vault
    const { syncing } = this
    device.confirm()
    const written = this.writer.takeListed()
    const listed = written && fitsRoot(written, head.pending ?? NO_PENDING) ? written : undefined
    // A background sync may not have ended, and C2 and C3 rest on what it covers.
    if (listed === undefined || syncing !== undefined) device.fence()
    if (syncing?.written) this.adopt(syncing.root)
    const root = this.nextRoot(head, listed, freeExtents)
    this.writeRoot(root)
    device.fence()
    this.adopt(root)
  }

  /** The same with the syncs off the event loop. One runs at a time; `commit` may overtake it. */
  async commitInBackground(head: Head): Promise<void> {
    const { device } = this.vault
    const listed = this.writer.takeListed()
    const syncing: Syncing = { root: this.nextRoot(head, listed, []), written: false }
    this.syncing = syncing
    try {
      if (listed === undefined) await device.fenceInBackground()
      if (this.syncing !== syncing) return
      this.writeRoot(syncing.root)
      syncing.written = true
      await device.fenceInBackground()
      if (this.syncing === syncing) this.adopt(syncing.root)
    } finally {
      if (this.syncing === syncing) this.syncing = undefined
    }
  }

  private nextRoot(head: Head, listed: Uint8Array | undefined, freeExtents: readonly number[]): Root {
    const { state, pending = NO_PENDING, commit, sizeBytes, contentId, baseId } = head
    const sequence = this.durable.sequence + 1
    return { state, pending, commit, sizeBytes, contentId, baseId, sequence, listed: listed ?? NO_PAGES, freeExtents }
  }

  private writeRoot(root: Root): void {
    this.vault.device.check()
    try {
      this.vault.pages.write(rootPageFor(root.sequence), 1, encodeRoot(root, this.page), 0)
    } catch (error) {
      this.doubtful.push(root)
      this.bothRootsWhole = false
      this.writer.forgetListed()
      throw error
    }
  }

  private adopt(root: Root): void {
    this.durable = root
    this.syncing = undefined
    this.doubtful = []
    this.bothRootsWhole = true
  }

  /** The root pages that should hold the durable root, or the one before it, and do not. */
  damagedRoots(): number[] {
    const { sequence } = this.durable
    const expected = this.bothRootsWhole ? ROOT_PAGES : [rootPageFor(sequence)]
    return expected.filter((page) => (readRoot(this.vault, page)?.sequence ?? -1) < sequence - 1)
  }

  /** Leaves the durable state in both roots, so that either can be lost, and records the clean close. Nothing may be pending. */
  close(findFreeExtents: () => readonly number[]): void {
    const untouched = this.durable === this.openedRoot && this.bothRootsWhole && this.damagedRoots().length === 0
    if (untouched) return this.vault.markClosed(this.vault.superblock.anchor)
    const freeExtents = findFreeExtents()
    // Whatever was written since the last commit belongs to no root.
    this.writer.takeListed()
    this.commit(this.durable, freeExtents)
    this.commit(this.durable, freeExtents)
    this.vault.markClosed(this.durable.sequence - 1)
  }
}

/** Gives a new file its two roots. The caller fences. */
export function writeFirstRoots(vault: Vault, head: Head, freeExtents: readonly number[]): Root {
  const roots = [0, 1].map((sequence) => ({ ...head, sequence, pending: NO_PENDING, listed: NO_PAGES, freeExtents }))
  for (const root of roots)
    vault.pages.write(rootPageFor(root.sequence), 1, encodeRoot(root, new Uint8Array(PAGE_BYTES)), 0)
  return roots[1]
}
