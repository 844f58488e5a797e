import { copyBytes, equalBytes, PAGE_BYTES, readUint32 } from '../base/bytes.js'
import { damagedPage } from '../cipher/encrypted-pages.js'
import { PREFIX_BYTES, STAMP_BYTES } from '../cipher/page-cipher.js'
import type { Vault } from '../file/vault.js'
import {
  directoryOf,
  type Entry,
  ENTRY_BYTES,
  FANOUT,
  FLAGS_AT,
  HEIGHT_AT,
  HIDES_BASE,
  MAPS_PER_DIRECTORY,
  MIRROR_COUNTER_AT,
  MIRROR_PAGE_AT,
  NO_ENTRY,
  PAGE_AT,
  pageAt,
  SPANS,
  type State,
} from './entry.js'
import type { Frames } from './frames.js'

/** Logical pages as of some version. */
export interface View {
  readonly frames: Frames
  /** The page's offset in `frames.bytes`, or -1 if it was never written. */
  read(map: number, page: number): number
  /** Copies the whole page out without taking a frame for it. False if it was never written. */
  readInto(map: number, page: number, target: Uint8Array, start: number): boolean
  /** One more than the map's highest page. */
  pageLimit(map: number): number
}

/** A state, and in an overlay what shows through it. */
export interface Version {
  readonly state: State
  readonly base: View | undefined
}

/** Where a logical page lies. */
export interface Location {
  /** The page of the file; with `inBase`, of an overlay's base. */
  readonly page: number
  readonly inBase: boolean
}

const HOLE = -1
const IN_BASE = -2

/** An entry's height. Frames are found by page alone, so only falling heights rule out a cycle. */
function heightBelow(parentHeight: number, bytes: Uint8Array, at: number): number {
  const height = bytes[at + HEIGHT_AT]
  if (height >= parentHeight) throw damagedPage(pageAt(bytes, at))
  return height
}

/** Follows entries to pages. It holds no state of its own, so it serves every version. */
export class Reader {
  readonly vault: Vault
  readonly frames: Frames
  /** In an overlay: the base of the live state, and of views that are made from now on. */
  base: View | undefined
  /** Nodes that exist in memory alone, under numbers past the end of a read-only file. */
  unwrittenNodes: Map<number, Uint8Array> | undefined
  /** Pages decrypted. */
  faults: number = 0
  private readonly entry: Entry = new Uint8Array(ENTRY_BYTES)
  private readonly mirror: Entry = new Uint8Array(ENTRY_BYTES)

  constructor(vault: Vault, frames: Frames) {
    this.vault = vault
    this.frames = frames
  }

  /** Decrypts the page that an entry names, from the medium. False if it is damaged. */
  decrypt(bytes: Uint8Array, at: number, target: Uint8Array, start: number): boolean {
    const node = this.unwrittenNodes?.get(pageAt(bytes, at))
    if (node !== undefined) return !this.isMisnamed(bytes, at) && (target.set(node, start), true)
    this.faults++
    return this.vault.pages.readVersion(pageAt(bytes, at), bytes, at, target, start)
  }

  /** Whether an entry from the file names a page past its end that stands for a node in memory, which has no stamp. */
  private isMisnamed(bytes: Uint8Array, at: number): boolean {
    return this.unwrittenNodes?.has(pageAt(bytes, at)) === true && !equalBytes(bytes, at, NO_ENTRY, 0, STAMP_BYTES)
  }

  /** An entry for the second copy of a page, good until the next call. Undefined if it has none. */
  mirrorOf(bytes: Uint8Array, at: number): Entry | undefined {
    if (readUint32(bytes, at + MIRROR_PAGE_AT) === 0) return undefined
    copyBytes(bytes, at, this.mirror, 0, PREFIX_BYTES)
    copyBytes(bytes, at + MIRROR_COUNTER_AT, this.mirror, PREFIX_BYTES, 4)
    copyBytes(bytes, at + MIRROR_PAGE_AT, this.mirror, PAGE_AT, 4)
    return this.mirror
  }

  private decryptEither(bytes: Uint8Array, at: number, target: Uint8Array, start: number): void {
    if (this.decrypt(bytes, at, target, start)) return
    const mirror = this.mirrorOf(bytes, at)
    if (mirror === undefined || !this.decrypt(mirror, 0, target, start)) throw damagedPage(pageAt(bytes, at))
  }

  /** The slot of the page that an entry names. */
  load(bytes: Uint8Array, at: number): number {
    const { frames, entry } = this
    const page = pageAt(bytes, at)
    let slot = this.isMisnamed(bytes, at) ? -1 : frames.find(page)
    if (slot >= 0) {
      frames.touch(slot)
      return slot
    }
    // The entry may lie in the very frame that is about to be taken.
    copyBytes(bytes, at, entry, 0, ENTRY_BYTES)
    slot = frames.take()
    try {
      this.decryptEither(entry, 0, frames.bytes, slot * PAGE_BYTES)
    } catch (error) {
      frames.release(slot)
      throw error
    }
    frames.setPhysical(slot, page)
    return slot
  }

  /** Copies out the page that an entry names, and leaves the frames as they are. */
  copyPage(bytes: Uint8Array, at: number, target: Uint8Array, start: number): void {
    const slot = this.isMisnamed(bytes, at) ? -1 : this.frames.find(pageAt(bytes, at))
    if (slot >= 0) copyBytes(this.frames.bytes, slot * PAGE_BYTES, target, start, PAGE_BYTES)
    else this.decryptEither(bytes, at, target, start)
  }

  /** Fills `node` with what lies below an entry when it is seen at `height`, which may be more than its own. */
  expand(entry: Entry, height: number, node: Uint8Array): Uint8Array {
    if (pageAt(entry, 0) !== 0 && entry[HEIGHT_AT] === height) {
      this.copyPage(entry, 0, node, 0)
    } else {
      node.fill(0).set(entry)
      node[FLAGS_AT] = 0
    }
    return node
  }

  /** Where in the frames the lowest entry for `index` lies, under the given top; or -1. */
  private descend(bytes: Uint8Array, at: number, index: number): number {
    for (let height = SPANS.length; ;) {
      height = heightBelow(height, bytes, at)
      if (height === 0 || index >= SPANS[height]) return HOLE
      const child = Math.floor(index / SPANS[height - 1])
      at = this.load(bytes, at) * PAGE_BYTES + child * ENTRY_BYTES
      if (height === 1) return at
      bytes = this.frames.bytes
      index -= child * SPANS[height - 1]
    }
  }

  private locateMap(state: State, map: number): number {
    return this.descend(state, directoryOf(map) * ENTRY_BYTES, map % MAPS_PER_DIRECTORY)
  }

  /** A copy of the top of a map. */
  topOf(state: State, map: number): Entry {
    const at = this.locateMap(state, map)
    if (at < 0) return NO_ENTRY
    const top = new Uint8Array(ENTRY_BYTES)
    copyBytes(this.frames.bytes, at, top, 0, ENTRY_BYTES)
    return top
  }

  private locate({ state, base }: Version, map: number, page: number): number {
    const top = this.locateMap(state, map)
    let flags = top < 0 ? 0 : this.frames.bytes[top + FLAGS_AT]
    const at = top < 0 ? HOLE : this.descend(this.frames.bytes, top, page)
    if (at >= 0) {
      if (pageAt(this.frames.bytes, at) !== 0) return at
      flags |= this.frames.bytes[at + FLAGS_AT]
    }
    return base === undefined || (flags & HIDES_BASE) !== 0 ? HOLE : IN_BASE
  }

  /** Throws `CORRUPT` if a node above a logical page cannot be read. */
  checkPath(state: State, map: number, page: number): void {
    this.locate({ state, base: undefined }, map, page)
  }

  /** Undefined if the logical page was never written. */
  locationOf(version: Version, map: number, page: number): Location | undefined {
    const at = this.locate(version, map, page)
    if (at >= 0) return { page: pageAt(this.frames.bytes, at), inBase: false }
    const inBase = at === IN_BASE ? (version.base as FrozenView).locate(map, page) : undefined
    return inBase && { page: inBase.page, inBase: true }
  }

  /** The slot of a logical page, or -1. */
  slotOf(version: Version, map: number, page: number): number {
    const at = this.locate(version, map, page)
    if (at >= 0) return this.load(this.frames.bytes, at)
    const base = version.base as View
    const from = at === IN_BASE ? base.read(map, page) : HOLE
    if (from < 0) return HOLE
    const slot = this.frames.take()
    copyBytes(base.frames.bytes, from, this.frames.bytes, slot * PAGE_BYTES, PAGE_BYTES)
    return slot
  }

  readInto(version: Version, map: number, page: number, target: Uint8Array, start: number): boolean {
    const at = this.locate(version, map, page)
    if (at === IN_BASE) return (version.base as View).readInto(map, page, target, start)
    if (at >= 0) this.copyPage(this.frames.bytes, at, target, start)
    return at >= 0
  }

  pageLimit({ state, base }: Version, map: number): number {
    const top = this.topOf(state, map)
    const node = new Uint8Array(PAGE_BYTES)
    let limit = 0
    for (let entry = top, height = SPANS.length; (height = heightBelow(height, entry, 0)) > 0;) {
      this.copyPage(entry, 0, node, 0)
      let child = FANOUT - 1
      while (child > 0 && pageAt(node, child * ENTRY_BYTES) === 0 && node[child * ENTRY_BYTES + FLAGS_AT] === 0) child--
      limit += child * SPANS[height - 1] + (height === 1 ? 1 : 0)
      entry = node.slice(child * ENTRY_BYTES, (child + 1) * ENTRY_BYTES)
    }
    return (top[FLAGS_AT] & HIDES_BASE) !== 0 ? limit : Math.max(limit, base?.pageLimit(map) ?? 0)
  }
}

/** A state that no longer changes. Its pages are safe from reuse only while it is pinned. */
export class FrozenView implements View, Version {
  readonly frames: Frames
  readonly reader: Reader
  /** Compaction replaces it by one with the same contents. */
  state: State
  readonly base: View | undefined
  // A cursor asks for the same page many times in a row.
  private lastMap: number = -1
  private lastPage: number = -1
  private lastSlot: number = -1
  private lastTurnover: number = -1

  constructor(reader: Reader, state: State) {
    this.reader = reader
    this.frames = reader.frames
    this.state = state
    this.base = reader.base
  }

  read(map: number, page: number): number {
    if (page !== this.lastPage || map !== this.lastMap || this.frames.turnover !== this.lastTurnover) {
      this.lastSlot = this.reader.slotOf(this, map, page)
      this.lastMap = map
      this.lastPage = page
      this.lastTurnover = this.frames.turnover
    }
    return this.lastSlot < 0 ? HOLE : this.lastSlot * PAGE_BYTES
  }

  readInto(map: number, page: number, target: Uint8Array, start: number): boolean {
    return this.reader.readInto(this, map, page, target, start)
  }

  pageLimit(map: number): number {
    return this.reader.pageLimit(this, map)
  }

  locate(map: number, page: number): Location | undefined {
    return this.reader.locationOf(this, map, page)
  }
}
