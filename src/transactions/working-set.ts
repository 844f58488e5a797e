// The live state. From the bottom up it is:
//
//   a written state    the page maps on the medium, which may or may not be durable yet
//   pending entries    of the last root, until they are folded into those maps
//   change set 0       the pages that ended transactions have changed and that are not written yet
//   change sets 1…     one for each open transaction, the innermost last
//
// Changed pages stay in frames until they are written out: for a commit, or because too many frames are dirty. The
// change sets are then written from the bottom up, and each open transaction keeps the written state from just before
// its own. So a rollback is the same few steps whatever the transaction's size.
import { copyBytes, PAGE_BYTES, ZERO_PAGE } from '../base/bytes.js'
import type { Frame, FrameOffset, LogicalPage, MapId, PhysicalPage } from '../base/numbers.js'
import { type Entry, ENTRY_BYTES, FLAGS_AT, HIDES_BASE, pageAt, type State } from '../pagemap/entry.js'
import { CLEAN, type FrameIndex, type Frames } from '../pagemap/frames.js'
import { FrozenView } from '../pagemap/frozen-view.js'
import { type MirrorRule, needsMirror } from '../pagemap/mirrors.js'
import type { Reader } from '../pagemap/reader.js'
import type { Space } from '../pagemap/space.js'
import { type MapChange, Updater, writerInMemory } from '../pagemap/update.js'
import type { BaseView, PageEditor, Version } from '../pagemap/view.js'
import type { Writer } from '../pagemap/writer.js'
import type { ChangeCounter } from './derived.js'
import { Footprint } from './footprint.js'
import { type DirtyPage, MAX_SMALL_COMMIT_PAGES, Pending, type PendingWrite } from './pending.js'
import type { Root } from './root.js'

/** Stands in a change set, in place of a frame, for a page that was discarded. */
const DISCARDED = -1
/** Discards take no frame, but do take heap. */
const MAX_DISCARDS = 65_536

interface ChangeSet {
  readonly maps: Map<MapId, Map<LogicalPage, Frame>>
  /** What a rollback returns to, once the set has been written out. */
  undo: State | undefined
  /** Stays true when a write-out empties `maps`. */
  changed: boolean
}

/** What is kept for each map that has been used. */
interface MapCache {
  /** The frame of each page's newest version. It is only a shortcut. */
  readonly index: FrameIndex
  /** The next logical page to give out, once that has been looked up. */
  nextPage: LogicalPage | undefined
  changes: number
}

export interface WorkingSetOptions {
  readonly base?: BaseView
  readonly mirrorRule?: MirrorRule
}

const newChangeSet = (): ChangeSet => ({ maps: new Map(), undo: undefined, changed: false })
const newMapCache = (): MapCache => ({ index: new Map(), nextPage: undefined, changes: 0 })

/** Its owner must write it out before a change whenever it `isFull`. */
export class WorkingSet implements PageEditor, Version {
  readonly frames: Frames
  private readonly reader: Reader
  private readonly space: Space
  private readonly writer: Writer
  private readonly updater: Updater
  private readonly mirrorRule: MirrorRule | undefined
  private readonly maxDirtyPages: number
  private written: State
  private baseView: BaseView | undefined
  private readonly pending: Pending
  /** A frame's dirty level is the index of its change set plus one. */
  private readonly changeSets: ChangeSet[] = [newChangeSet()]
  private dirtyCount: number = 0
  private discardCount: number = 0
  private readonly footprint: Footprint = new Footprint()
  private readonly caches: Map<MapId, MapCache> = new Map()
  // Most calls in a row are for one map.
  private lastMap: MapId = -1
  private lastCache: MapCache = newMapCache()

  constructor(reader: Reader, space: Space, writer: Writer, root: Root, { base, mirrorRule }: WorkingSetOptions) {
    this.frames = reader.frames
    this.reader = reader
    this.space = space
    this.writer = writer
    this.updater = new Updater(reader, writer)
    this.mirrorRule = mirrorRule
    this.maxDirtyPages = Math.floor(this.frames.capacity * 0.75)
    this.written = root.state
    this.baseView = base
    this.pending = new Pending(reader, root.pending)
    // A read-only handle needs frozen states too, and cannot write the map nodes for them.
    if (reader.vault.settings.readOnly) this.foldPending(new Updater(reader, writerInMemory(reader)))
  }

  /** The written state. It is the live one only right after `writeOut`. */
  get state(): State {
    return this.written
  }

  /** Right after `writeOut`: the state without the open transactions. */
  get endedState(): State {
    return this.changeSets[1]?.undo ?? this.written
  }

  /** The states that the live one or a rollback needs. */
  get heldStates(): State[] {
    return [this.written, ...this.changeSets.map(({ undo }) => undo).filter((undo) => undo !== undefined)]
  }

  get base(): BaseView | undefined {
    return this.baseView
  }

  /** How many transactions are open. */
  get depth(): number {
    return this.changeSets.length - 1
  }

  /** Whether the innermost transaction has changed anything. */
  get changed(): boolean {
    return this.changeSets[this.depth].changed
  }

  get dirtyPages(): number {
    return this.dirtyCount
  }

  get isFull(): boolean {
    return this.dirtyCount >= this.maxDirtyPages || this.discardCount >= MAX_DISCARDS
  }

  /** About how many pages `writeOut` cannot do without: the dirty ones, and the map nodes above them with mirrors. */
  get pagesToWrite(): number {
    return this.dirtyCount + 2 * this.footprint.estimateNodes(this.reader.vault.pageCount)
  }

  viewOf(state: State): FrozenView {
    return new FrozenView(this.reader, state, this.baseView)
  }

  counterOf(map: MapId): ChangeCounter {
    return this.cacheOf(map)
  }

  private cacheOf(map: MapId): MapCache {
    if (map !== this.lastMap) {
      if (!this.caches.has(map)) this.caches.set(map, newMapCache())
      this.lastCache = this.caches.get(map) as MapCache
      this.lastMap = map
    }
    return this.lastCache
  }

  private clearCaches(): void {
    for (const cache of this.caches.values()) {
      cache.index.clear()
      cache.nextPage = undefined
      cache.changes++
    }
  }

  /** The page's frame in the innermost change set that has it, which may be `DISCARDED`. */
  private findChanged(map: MapId, page: LogicalPage): Frame | undefined {
    for (let depth = this.depth; depth >= 0 && this.dirtyCount + this.discardCount > 0; depth--) {
      const frame = this.changeSets[depth].maps.get(map)?.get(page)
      if (frame !== undefined) return frame
    }
    return undefined
  }

  /** Negative if the page is unwritten. */
  private frameOf(map: MapId, page: LogicalPage): Frame {
    const { index } = this.cacheOf(map)
    const known = index.get(page)
    if (known !== undefined) {
      this.frames.touch(known)
      return known
    }
    const frame = this.findChanged(map, page) ?? this.loadPending(map, page) ?? this.reader.frameOf(this, map, page)
    if (frame >= 0) this.frames.setLogical(frame, index, page)
    return frame
  }

  private loadPending(map: MapId, page: LogicalPage): Frame | undefined {
    const entry = this.pending.find(map, page)
    return entry && this.reader.load(entry, 0)
  }

  read(map: MapId, page: LogicalPage): FrameOffset {
    const frame = this.frameOf(map, page)
    return frame < 0 ? -1 : frame * PAGE_BYTES
  }

  readInto(map: MapId, page: LogicalPage, target: Uint8Array, start: number): boolean {
    const frame = this.findChanged(map, page) ?? this.loadPending(map, page)
    if (frame === undefined) return this.reader.readInto(this, map, page, target, start)
    if (frame !== DISCARDED) copyBytes(this.frames.bytes, frame * PAGE_BYTES, target, start, PAGE_BYTES)
    return frame !== DISCARDED
  }

  pageLimit(map: MapId): LogicalPage {
    return this.cacheOf(map).nextPage ?? Math.max(this.reader.pageLimit(this, map), this.pending.pageLimit(map))
  }

  allocate(map: MapId, count: number): LogicalPage {
    const first = Math.max(1, this.pageLimit(map))
    this.cacheOf(map).nextPage = first + count
    return first
  }

  edit(map: MapId, page: LogicalPage, blank: boolean = false): FrameOffset {
    const { frames } = this
    const level = this.changeSets.length
    const cache = this.cacheOf(map)
    cache.changes++
    const known = cache.index.get(page)
    if (known !== undefined && frames.dirtyLevel(known) === level) return known * PAGE_BYTES

    const old = blank ? (known ?? this.findChanged(map, page) ?? DISCARDED) : this.frameOf(map, page)
    const oldLevel = old < 0 ? CLEAN : frames.dirtyLevel(old)
    // A clean frame is taken over, since the medium still has what it held. An outer transaction's frame is copied.
    const needsFrame = old < 0 || (oldLevel !== CLEAN && oldLevel !== level)
    const frame = needsFrame ? frames.take() : old
    if (needsFrame && !blank) {
      if (old < 0) copyBytes(ZERO_PAGE, 0, frames.bytes, frame * PAGE_BYTES, PAGE_BYTES)
      else copyBytes(frames.bytes, old * PAGE_BYTES, frames.bytes, frame * PAGE_BYTES, PAGE_BYTES)
    }
    if (oldLevel === CLEAN) this.footprint.add(map, page)
    if (oldLevel !== level) this.dirtyCount++
    frames.setDirtyLevel(frame, level)
    frames.setPhysical(frame, 0)
    frames.setLogical(frame, cache.index, page)
    this.record(this.changeSets[this.depth], map, page, frame)
    return frame * PAGE_BYTES
  }

  discard(map: MapId, page: LogicalPage): void {
    const cache = this.cacheOf(map)
    const old = cache.index.get(page)
    if (old !== undefined && this.frames.dirtyLevel(old) === CLEAN) this.frames.release(old)
    cache.index.delete(page)
    cache.changes++
    this.discardCount++
    this.footprint.add(map, page)
    this.record(this.changeSets[this.depth], map, page, DISCARDED)
  }

  private record(changeSet: ChangeSet, map: MapId, page: LogicalPage, frame: Frame): void {
    const pages = changeSet.maps.get(map) ?? new Map<LogicalPage, Frame>()
    const replaced = pages.get(page)
    if (replaced !== undefined && (replaced !== frame || frame === DISCARDED)) this.drop(replaced)
    changeSet.maps.set(map, pages.set(page, frame))
    changeSet.changed = true
  }

  private drop(frame: Frame): void {
    if (frame === DISCARDED) {
      this.discardCount--
    } else {
      this.frames.release(frame)
      this.dirtyCount--
    }
  }

  setTops(choose: (topOf: (map: MapId) => Entry) => [MapId, Entry][]): void {
    this.replaceState((state) => {
      const changes = choose((map) => this.reader.topOf(state, map)).map(([map, entry]): MapChange => {
        const top = entry.slice()
        if (this.baseView !== undefined) top[FLAGS_AT] |= HIDES_BASE
        return { map, top, pages: [], fill: () => {} }
      })
      return this.updater.apply(state, changes, 0)
    })
  }

  replaceState(derive: (state: State) => State): void {
    this.written = derive(this.writeOut())
    this.changeSets[this.depth].changed = true
    this.clearCaches()
  }

  /** Puts an overlay on another base. */
  setBase(base: BaseView): void {
    this.baseView = base
    this.clearCaches()
  }

  begin(): void {
    this.changeSets.push(newChangeSet())
  }

  /** Ends the innermost transaction, and hands its changes to the change set below. */
  keep(): void {
    const inner = this.changeSets.pop() as ChangeSet
    const outer = this.changeSets[this.depth]
    outer.changed ||= inner.changed
    for (const [map, pages] of inner.maps) {
      for (const [page, frame] of pages) {
        if (frame !== DISCARDED) this.frames.setDirtyLevel(frame, this.changeSets.length)
        this.record(outer, map, page, frame)
      }
    }
  }

  /** Ends the innermost transaction, and drops its changes. */
  rollBack(): void {
    const { maps, undo } = this.changeSets.pop() as ChangeSet
    for (const [map, pages] of maps) {
      for (const frame of pages.values()) this.drop(frame)
      this.cacheOf(map).changes++
    }
    if (this.dirtyCount + this.discardCount === 0) this.footprint.clear()
    if (undo === undefined || undo === this.written) return
    this.written = undo
    this.clearCaches()
  }

  /** Writes every dirty page to a free one, and returns the state that has them. Nothing is durable yet. */
  writeOut(): State {
    this.foldPending()
    this.changeSets.forEach((changeSet, depth) => {
      if (depth > 0) changeSet.undo ??= this.written
      if (changeSet.maps.size > 0) this.writeChangeSet(changeSet)
    })
    this.footprint.clear()
    return this.written
  }

  /** Puts the pending entries into the page map. */
  foldPending(updater: Updater = this.updater): void {
    if (!this.pending.isEmpty) this.written = this.pending.fold(this.written, updater)
  }

  private writeChangeSet(changeSet: ChangeSet): void {
    const { frames, writer } = this
    const flagsOfDiscard = this.baseView === undefined ? 0 : HIDES_BASE
    const written: [Frame, PhysicalPage][] = []
    let dataPages = 0
    let dataMirrors = 0
    let discards = 0
    const changes = [...changeSet.maps].map(([map, pages]): MapChange => {
      for (const frame of pages.values()) {
        if (frame === DISCARDED) discards++
        else dataPages++
        if (frame !== DISCARDED && this.needsMirror(map, frame)) dataMirrors++
      }
      const fill = (page: LogicalPage, node: Uint8Array, at: number): void => {
        const frame = pages.get(page) as Frame
        if (frame === DISCARDED) {
          node.fill(0, at, at + ENTRY_BYTES)
          node[at + FLAGS_AT] = flagsOfDiscard
        } else {
          writer.putData(frames.bytes, frame * PAGE_BYTES, node, at, this.needsMirror(map, frame))
          written.push([frame, pageAt(node, at)])
        }
      }
      return { map, pages: Float64Array.from(pages.keys()).sort(), fill }
    })
    this.written = this.updater.apply(this.written, changes, dataPages, dataMirrors)
    this.discardCount -= discards
    this.setClean(changeSet, written)
  }

  /** Writes the pages of the one open transaction as pending entries. Undefined if it is not a small commit. */
  writeAsPending(): PendingWrite | undefined {
    const [ended, open] = this.changeSets
    if (this.dirtyCount === 0 || this.dirtyCount > MAX_SMALL_COMMIT_PAGES || this.discardCount > 0) return undefined
    if (open.undo !== undefined || ended.maps.size > 0) return undefined
    const pages: DirtyPage[] = []
    for (const [map, frames] of open.maps) for (const [page, frame] of frames) pages.push({ map, page, frame })
    // A pending entry has no room to name a mirror.
    if (pages.some(({ map, frame }) => this.needsMirror(map, frame))) return undefined
    return this.pending.write(this.written, pages, this.space, this.writer)
  }

  /** Call it once the root with these entries is durable. */
  adoptPending(write: PendingWrite): void {
    this.pending.adopt(write)
    this.setClean(this.changeSets[1], write.written)
    this.footprint.clear()
  }

  private needsMirror(map: MapId, frame: Frame): boolean {
    return needsMirror(this.mirrorRule, map, this.frames.bytes, frame * PAGE_BYTES)
  }

  /** Empties a change set whose frames now equal these physical pages. */
  private setClean(changeSet: ChangeSet, written: PendingWrite['written']): void {
    for (const [frame, page] of written) {
      this.frames.setDirtyLevel(frame, CLEAN)
      this.frames.setPhysical(frame, page)
    }
    this.dirtyCount -= written.length
    changeSet.maps.clear()
  }
}
