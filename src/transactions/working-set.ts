// The live state: a frozen state on the medium, under layers of changed pages in frames.
//
// The pending entries of the last root lie right above the frozen state, until the first write-out folds them in.
// Layer 0 holds what is committed and not yet written; each open transaction has a layer above it. When too many
// frames are dirty, the layers are written out from the bottom up, and each transaction keeps the frozen state from
// just before its own. So a rollback is the same few steps whatever the transaction's size.
import { copyBytes, PAGE_BYTES, ZERO_PAGE } from '../base/bytes.js'
import { type Entry, ENTRY_BYTES, FLAGS_AT, HIDES_BASE, pageAt, type State } from '../pagemap/entry.js'
import type { Frames } from '../pagemap/frames.js'
import { needsMirror } from '../pagemap/mirrors.js'
import type { Reader, Version, View } from '../pagemap/reader.js'
import { type MapChange, Updater, writerInMemory } from '../pagemap/update.js'
import type { Writer } from '../pagemap/writer.js'
import { Footprint } from './footprint.js'
import { type DirtyPage, MAX_PAGES_BESIDE_MAP, Pending, type PendingCommit, type PendingEntries } from './pending.js'

const DISCARDED = -1
/** Discards take no frame, but do take heap. */
const MAX_DISCARDS = 65_536

interface Layer {
  /** By map and logical page: the slot, or `DISCARDED`. */
  readonly maps: Map<number, Map<number, number>>
  /** What a rollback returns to, once the layer has been written out. */
  undo: State | undefined
  changed: boolean
}

const newLayer = (): Layer => ({ maps: new Map(), undo: undefined, changed: false })

export class Workspace implements View, Version {
  readonly frames: Frames
  state: State
  dirtyPages: number = 0
  /** Changes when pages change other than by `edit`: whoever has derived something from them must do so again. */
  generation: number = 0
  /** The nodes above the dirty and discarded pages. */
  readonly footprint: Footprint = new Footprint()
  /** Called before anything changes. */
  beforeChange: () => void = () => {}
  private readonly reader: Reader
  private readonly writer: Writer
  private readonly updater: Updater
  private readonly maxDirtyPages: number
  private readonly layers: Layer[] = [newLayer()]
  private discards: number = 0
  private readonly pending: Pending
  /** By map and logical page: the slot of the newest version. Only a shortcut. */
  private readonly indexes: Map<number, Map<number, number>> = new Map()
  private lastMap: number = -1
  private lastIndex: Map<number, number> = new Map()
  private readonly nextPages: Map<number, number> = new Map()

  constructor(reader: Reader, writer: Writer, state: State, pending: PendingEntries) {
    this.reader = reader
    this.writer = writer
    this.frames = reader.frames
    this.state = state
    this.updater = new Updater(reader, writer)
    this.maxDirtyPages = Math.floor(this.frames.capacity * 0.75)
    this.pending = new Pending(reader, pending)
    if (reader.vault.settings.readOnly) this.fold(new Updater(reader, writerInMemory(reader)))
  }

  get base(): View | undefined {
    return this.reader.base
  }

  /** How many transactions are open. */
  get depth(): number {
    return this.layers.length - 1
  }

  /** Whether the innermost transaction has changed anything. */
  get changed(): boolean {
    return this.layers[this.depth].changed
  }

  /** The states that the live one or a rollback needs. */
  get heldStates(): State[] {
    return [this.state, ...this.layers.map(({ undo }) => undo).filter((undo) => undo !== undefined)]
  }

  private indexOf(map: number): Map<number, number> {
    if (map !== this.lastMap) {
      this.lastIndex = childMap(this.indexes, map)
      this.lastMap = map
    }
    return this.lastIndex
  }

  private layered(map: number, page: number): number | undefined {
    for (let depth = this.depth; depth >= 0 && this.dirtyPages + this.discards > 0; depth--) {
      const slot = this.layers[depth].maps.get(map)?.get(page)
      if (slot !== undefined) return slot
    }
    return undefined
  }

  private slotOf(map: number, page: number): number {
    const index = this.indexOf(map)
    const known = index.get(page)
    if (known !== undefined) {
      this.frames.touch(known)
      return known
    }
    const slot = this.layered(map, page) ?? this.loadWritten(map, page)
    if (slot >= 0) this.frames.setLogical(slot, index, page)
    return slot
  }

  private loadWritten(map: number, page: number): number {
    const entry = this.pending.find(map, page)
    return entry === undefined ? this.reader.slotOf(this, map, page) : this.reader.load(entry, 0)
  }

  read(map: number, page: number): number {
    const slot = this.slotOf(map, page)
    return slot < 0 ? -1 : slot * PAGE_BYTES
  }

  readInto(map: number, page: number, target: Uint8Array, start: number): boolean {
    const entry = this.pending.find(map, page)
    const slot = this.layered(map, page) ?? (entry && this.reader.load(entry, 0))
    if (slot === undefined) return this.reader.readInto(this, map, page, target, start)
    if (slot !== DISCARDED) copyBytes(this.frames.bytes, slot * PAGE_BYTES, target, start, PAGE_BYTES)
    return slot !== DISCARDED
  }

  pageLimit(map: number): number {
    return this.nextPages.get(map) ?? Math.max(this.reader.pageLimit(this, map), this.pending.pageLimit(map))
  }

  /** The first of `count` logical pages that the map does not use. Page 0 is never given out. */
  allocate(map: number, count: number): number {
    const first = Math.max(1, this.pageLimit(map))
    this.nextPages.set(map, first + count)
    return first
  }

  /**
   * The offset of a frame in which the page may be changed. With `blank` it is not read first, and the caller fills
   * all of it. If this throws, nothing has changed.
   */
  edit(map: number, page: number, blank: boolean = false): number {
    const { frames } = this
    this.beforeChange()
    const mark = this.layers.length
    const index = this.indexOf(map)
    let old = index.get(page)
    if (old !== undefined && frames.dirtyAt[old] === mark) return old * PAGE_BYTES
    if (this.dirtyPages >= this.maxDirtyPages) this.writeOut()

    old = blank ? (index.get(page) ?? this.layered(map, page) ?? DISCARDED) : this.slotOf(map, page)
    let slot = old
    // A clean frame is taken over, since the medium still has what it held. An outer layer's is copied.
    if (old < 0 || (frames.dirtyAt[old] !== 0 && frames.dirtyAt[old] !== mark)) {
      slot = frames.take()
      if (!blank)
        copyBytes(
          old < 0 ? ZERO_PAGE : frames.bytes,
          Math.max(old, 0) * PAGE_BYTES,
          frames.bytes,
          slot * PAGE_BYTES,
          PAGE_BYTES,
        )
    }
    if (old < 0 || frames.dirtyAt[old] === 0) this.footprint.add(map, page)
    if (frames.dirtyAt[slot] === 0) this.dirtyPages++
    frames.dirtyAt[slot] = mark
    frames.setPhysical(slot, 0)
    frames.setLogical(slot, index, page)
    this.record(this.layers[mark - 1], map, page, slot)
    return slot * PAGE_BYTES
  }

  /** Makes a page unwritten again. */
  discard(map: number, page: number): void {
    this.beforeChange()
    if (this.discards >= MAX_DISCARDS) this.writeOut()
    const index = this.indexOf(map)
    const old = index.get(page)
    if (old !== undefined && this.frames.dirtyAt[old] === 0) this.frames.release(old)
    index.delete(page)
    this.discards++
    this.footprint.add(map, page)
    this.record(this.layers[this.depth], map, page, DISCARDED)
  }

  private record(layer: Layer, map: number, page: number, slot: number): void {
    const pages = childMap(layer.maps, map)
    const replaced = pages.get(page)
    if (replaced !== undefined && (replaced !== slot || slot === DISCARDED)) this.drop(replaced)
    pages.set(page, slot)
    layer.changed = true
  }

  private drop(slot: number): void {
    if (slot === DISCARDED) return void this.discards--
    this.frames.release(slot)
    this.dirtyPages--
  }

  /** Gives maps other tops. An empty entry empties a map. */
  setTops(tops: (state: State) => [map: number, top: Entry][]): void {
    this.replaceState((state) => {
      const changes = tops(state).map(([map, entry]): MapChange => {
        const top = entry.slice()
        if (this.base !== undefined) top[FLAGS_AT] |= HIDES_BASE
        return { map, top, pages: [], fill: () => {} }
      })
      return this.updater.apply(state, changes, 0)
    })
  }

  /** Writes everything out, and goes on from the state that `derive` makes of the result. */
  replaceState(derive: (state: State) => State): void {
    this.beforeChange()
    this.state = derive(this.writeOut())
    this.layers[this.depth].changed = true
    this.forgetShortcuts()
  }

  private forgetShortcuts(): void {
    for (const index of this.indexes.values()) index.clear()
    this.nextPages.clear()
    this.generation++
  }

  begin(): void {
    this.layers.push(newLayer())
  }

  /** Folds the innermost transaction into the layer below. */
  merge(): void {
    const top = this.layers.pop() as Layer
    const below = this.layers[this.depth]
    below.changed ||= top.changed
    for (const [map, pages] of top.maps) {
      for (const [page, slot] of pages) {
        if (slot !== DISCARDED) this.frames.dirtyAt[slot]--
        this.record(below, map, page, slot)
      }
    }
  }

  rollBack(): void {
    const { maps, undo, changed } = this.layers.pop() as Layer
    for (const pages of maps.values()) for (const slot of pages.values()) this.drop(slot)
    if (changed) this.generation++
    if (this.dirtyPages + this.discards === 0) this.footprint.clear()
    if (undo === undefined || undo === this.state) return
    this.state = undo
    this.forgetShortcuts()
  }

  /** Writes every dirty page to a free one, and returns the state that has them. Nothing is durable yet. */
  writeOut(): State {
    this.fold()
    this.layers.forEach((layer, depth) => {
      if (depth > 0) layer.undo ??= this.state
      if (layer.maps.size > 0) this.writeLayer(layer)
    })
    this.footprint.clear()
    return this.state
  }

  /** Puts the pending entries into the page map. */
  fold(updater: Updater = this.updater): void {
    if (!this.pending.isEmpty) this.state = this.pending.fold(this.state, updater)
  }

  /** Commits the one open transaction as pending entries, if it is small enough. */
  commitBesideMap(root: PendingCommit): boolean {
    const [committed, layer] = this.layers
    if (this.dirtyPages === 0 || this.dirtyPages > MAX_PAGES_BESIDE_MAP || this.discards > 0) return false
    if (layer.undo !== undefined || committed.maps.size > 0) return false
    const pages: DirtyPage[] = []
    for (const [map, slots] of layer.maps) for (const [page, slot] of slots) pages.push({ map, page, slot })
    // A pending entry has no room to name a mirror.
    if (pages.some(({ map, slot }) => this.needsMirror(map, slot))) return false
    const written = this.pending.add(this.state, pages, this.writer, root)
    if (written === undefined) return false
    pages.forEach(({ slot }, index) => this.markWritten(slot, written[index]))
    layer.maps.clear()
    this.footprint.clear()
    return true
  }

  private needsMirror(map: number, slot: number): boolean {
    return needsMirror(this.reader.vault.superblock.content, map, this.frames.bytes, slot * PAGE_BYTES)
  }

  private markWritten(slot: number, page: number): void {
    this.frames.dirtyAt[slot] = 0
    this.frames.setPhysical(slot, page)
    this.dirtyPages--
  }

  /** Like `writeOut`, but returns the state without the open transactions. */
  writeOutCommitted(): State {
    const state = this.writeOut()
    return this.layers[1]?.undo ?? state
  }

  private writeLayer(layer: Layer): void {
    const { frames, writer } = this
    const hidden = this.base === undefined ? 0 : HIDES_BASE
    const written: number[] = []
    let dataPages = 0
    let dataMirrors = 0
    let discards = 0
    const changes = [...layer.maps].map(([map, slots]): MapChange => {
      for (const slot of slots.values()) {
        if (slot === DISCARDED) discards++
        else if (this.needsMirror(map, slot)) dataMirrors++
      }
      dataPages += slots.size
      const fill = (page: number, node: Uint8Array, at: number): void => {
        const slot = slots.get(page) as number
        if (slot === DISCARDED) return void (node.fill(0, at, at + ENTRY_BYTES)[at + FLAGS_AT] = hidden)
        writer.putData(frames.bytes, slot * PAGE_BYTES, node, at, this.needsMirror(map, slot))
        written.push(slot, pageAt(node, at))
      }
      return { map, pages: Float64Array.from(slots.keys()).sort(), fill }
    })
    this.state = this.updater.apply(this.state, changes, dataPages - discards, dataMirrors)

    for (let index = 0; index < written.length; index += 2) this.markWritten(written[index], written[index + 1])
    this.discards -= discards
    layer.maps.clear()
  }
}

function childMap(parent: Map<number, Map<number, number>>, key: number): Map<number, number> {
  let child = parent.get(key)
  if (child === undefined) parent.set(key, (child = new Map()))
  return child
}
