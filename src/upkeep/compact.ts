// Compaction moves the last pages of the file into free ones nearer its start, and cuts off the end. Each round is an
// ordinary commit. Pages that versions share stay shared, and no logical page changes. It also rewrites the
// pages that lack a good second copy.
import { setImmediate } from 'node:timers/promises'
import { PAGE_BYTES } from '../base/bytes.js'
import { hasCode } from '../base/errors.js'
import {
  directoriesIn,
  EMPTY_STATE,
  type Entry,
  ENTRY_BYTES,
  entryAt,
  FLAGS_AT,
  HEIGHT_AT,
  pageAt,
  type State,
  VERSIONED,
  withDirectory,
} from '../pagemap/entry.js'
import { mirrorAt } from '../pagemap/mirrors.js'
import { PageSet } from '../pagemap/page-set.js'
import type { FrozenView } from '../pagemap/reader.js'
import { RESERVED_PAGES } from '../pagemap/space.js'
import type { Shadow } from '../transactions/manager.js'
import { FIRST_DATA_PAGE } from '../transactions/root.js'
import { readCatalog, writeCatalog } from '../transactions/snapshot-list.js'
import { FragilePages } from './fragile.js'
import { pace } from './pace.js'

/** A round keeps the event loop for this many pages, or for a sixteenth of a large file. */
const ROUND_PAGES = 8192
const MAX_ROUNDS = 256
const MIN_MARGIN_PAGES = 16

/** Rewrites trees so that none of their pages lies at `limit` or after it, or is among the fragile ones. */
class Mover {
  private readonly shadow: Shadow
  private readonly limit: number
  private readonly fragile: PageSet
  /** By old page: the new entry, or null for a node that stays. */
  private readonly moved: Map<number, Entry | null> = new Map()

  constructor(shadow: Shadow, limit: number, fragile: PageSet) {
    this.shadow = shadow
    this.limit = limit
    this.fragile = fragile
  }

  private mustMove(bytes: Uint8Array, at: number): boolean {
    const page = pageAt(bytes, at)
    return Math.max(page, mirrorAt(bytes, at)) >= this.limit || this.fragile.has(page)
  }

  state(state: State): State {
    return directoriesIn(state).reduce((next, top, directory) => withDirectory(next, directory, this.entry(top)), state)
  }

  entry(entry: Entry): Entry {
    const page = pageAt(entry, 0)
    if (entry[HEIGHT_AT] === 0 && !this.mustMove(entry, 0)) return entry
    let next = this.moved.get(page)
    if (next === undefined) this.moved.set(page, (next = this.rewrite(entry)))
    if (next === null) return entry
    next[FLAGS_AT] = entry[FLAGS_AT]
    return next.slice()
  }

  private rewrite(entry: Entry): Entry | null {
    const { reader, writer } = this.shadow
    const bytes = new Uint8Array(PAGE_BYTES)
    reader.copyPage(entry, 0, bytes, 0)
    if (entry[HEIGHT_AT] === 0) {
      const next = new Uint8Array(ENTRY_BYTES)
      writer.putData(bytes, 0, next, 0, mirrorAt(entry, 0) !== 0 || this.fragile.has(pageAt(entry, 0)))
      bytes.fill(0)
      return next
    }
    let changed = this.mustMove(entry, 0)
    for (let at = 0; at < PAGE_BYTES; at += ENTRY_BYTES) {
      if (bytes[at + HEIGHT_AT] === 0 && !this.mustMove(bytes, at)) continue
      const child = entryAt(bytes, at)
      const next = this.entry(child)
      changed ||= next !== child
      bytes.set(next, at)
    }
    return changed ? writer.putNode(bytes, entry[HEIGHT_AT]) : null
  }
}

function movePages(shadow: Shadow, limit: number, fragile: PageSet = new PageSet(0)): void {
  const { workspace, writer, pins, reader } = shadow
  const held: FrozenView[] = []
  try {
    shadow.housekeep(() => {
      let records = reader.base === undefined ? readCatalog(workspace) : []
      workspace.replaceState((state) => {
        const mover = new Mover(shadow, limit, fragile)
        const { views } = pins
        const [live, ...pinned] = writer.batch(0, 0, () => {
          const states = [state, ...views.map((view) => view.state)].map((old) => mover.state(old))
          records = records.map((record) => ({ ...record, top: mover.entry(record.top) }))
          return states
        })
        views.forEach((view, index) => (view.state = pinned[index]))
        // Until the list of snapshots is written, nothing else holds their new pages.
        for (const { top } of records) held.push(pins.pin(withDirectory(EMPTY_STATE, VERSIONED, top)))
        return live
      })
      if (records.length > 0) writeCatalog(workspace, records)
    })
  } finally {
    for (const view of held) pins.unpin(view)
  }
}

/** Cuts off the free pages at the end of the file, but for the reserve. */
export function trim(shadow: Shadow): void {
  // Lazy commits were promised room, so they take it first.
  shadow.freeze()
  const pageCount = Math.max(shadow.space.collect().end, FIRST_DATA_PAGE) + RESERVED_PAGES + MIN_MARGIN_PAGES
  if (pageCount < shadow.vault.pageCount) shadow.space.shrink(pageCount)
}

/** Gives fragile pages two good copies. Returns whether there were any. */
async function mend(shadow: Shadow): Promise<boolean> {
  const { pins, reader, space, vault } = shadow
  const live = pins.pin(shadow.freeze().state)
  const records = reader.base === undefined ? readCatalog(live) : []
  const held = [live, ...records.map(({ top }) => pins.pin(withDirectory(EMPTY_STATE, VERSIONED, top)))]
  const fragile = new FragilePages(reader)
  try {
    await pace(fragile.search(held.map(({ state }) => state)), () => vault.device.check())
  } finally {
    for (const view of held) pins.unpin(view)
  }
  if (fragile.pages.size === 0) return false
  // Lazy commits were promised room, so they take it first.
  shadow.freeze()
  space.ensure(2 * (fragile.pages.size + fragile.nodeCount))
  movePages(shadow, Infinity, fragile.pages)
  return true
}

export async function compact(shadow: Shadow): Promise<void> {
  // Mending needs room, which on a full disk only shrinking can make.
  await shrink(shadow)
  if (await mend(shadow)) await shrink(shadow)
}

async function shrink(shadow: Shadow): Promise<void> {
  const { space, vault } = shadow
  // An empty commit lets go of what only the last root held.
  space.pack(() => shadow.housekeep(() => {}))
  shadow.housekeep(() => {})
  // The nodes above moved pages are written again, and need room below the limit too.
  let margin = MIN_MARGIN_PAGES
  for (let round = 0, lastEnd = Infinity; round < MAX_ROUNDS; round++) {
    const { size, end } = space.collect()
    margin = Math.max(end < lastEnd ? margin : margin * 4, size >> 5)
    const goal = FIRST_DATA_PAGE + size + margin
    if (end <= goal) break
    lastEnd = end
    try {
      space.pack(() => movePages(shadow, Math.max(goal, end - Math.max(ROUND_PAGES, end >> 4))))
    } catch (error) {
      if (!hasCode(error, 'NO_SPACE') || vault.device.failure !== undefined) throw error
    }
    await setImmediate()
    vault.device.check()
  }
  trim(shadow)
}
