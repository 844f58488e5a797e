// Space in the keyslots area: what is taken, what is free, and what waits to be overwritten.
import { roundUp } from '../../base/bytes.js'
import type { Medium } from '../../scm/media/medium.js'
import type { Contents } from './header-copy.js'
import { AREA_ALIGNMENT_BYTES, type Metadata } from './metadata.js'

/** The bytes from `start` up to but not including `end`. */
export interface Extent {
  readonly start: number
  readonly end: number
}

export function extentOf(area: { readonly offset: string; readonly size: string }): Extent {
  return { start: Number(area.offset), end: Number(area.offset) + Number(area.size) }
}

export function takenExtents(metadata: Metadata): Extent[] {
  return Object.values(metadata.keyslots).map((keyslot) => extentOf(keyslot.area))
}

export function keyslotsExtent({ copyBytes, metadata }: Contents): Extent {
  return { start: 2 * copyBytes, end: 2 * copyBytes + Number(metadata.config.keyslots_size) }
}

/** The parts of `extents` that no hole covers, in order and without overlap. */
export function subtract(extents: readonly Extent[], holes: readonly Extent[]): Extent[] {
  let parts: Extent[] = []
  for (const extent of [...extents].sort((left, right) => left.start - right.start)) {
    const last = parts.at(-1)
    if (last === undefined || last.end < extent.start) parts.push(extent)
    else parts[parts.length - 1] = { start: last.start, end: Math.max(last.end, extent.end) }
  }
  for (const hole of holes) {
    parts = parts
      .flatMap(({ start, end }) => [
        { start, end: Math.min(end, hole.start) },
        { start: Math.max(start, hole.end), end },
      ])
      .filter(({ start, end }) => start < end)
  }
  return parts
}

export function overlaps(left: readonly Extent[], right: readonly Extent[]): boolean {
  return left.some(({ start, end }) => right.some((other) => start < other.end && other.start < end))
}

/** Offsets for new areas of these sizes, clear of every keyslot and of each other; undefined if they do not fit. */
export function allocate(header: Contents, sizes: readonly number[]): number[] | undefined {
  const taken = takenExtents(header.metadata)
  const offsets: number[] = []
  for (const size of sizes) {
    const gaps = subtract([keyslotsExtent(header)], taken)
    const gap = gaps.find(({ start, end }) => roundUp(start, AREA_ALIGNMENT_BYTES) + size <= end)
    if (gap === undefined) return undefined
    const start = roundUp(gap.start, AREA_ALIGNMENT_BYTES)
    taken.push({ start, end: start + size })
    offsets.push(start)
  }
  return offsets
}

/** What the header lists for overwriting, less any part in which cryptsetup has since put a keyslot. */
export function pendingWipes(metadata: Metadata): Extent[] {
  return subtract((metadata.config.pageseal_wipe ?? []).map(extentOf), takenExtents(metadata))
}

export function withWipes(metadata: Metadata, extents: readonly Extent[]): Metadata {
  const list = extents.map(({ start, end }) => ({ offset: String(start), size: String(end - start) }))
  return { ...metadata, config: { ...metadata.config, pageseal_wipe: list.length > 0 ? list : undefined } }
}

/** Overwrites with zeros, which are durable after the next fence. */
export function wipeExtents(medium: Medium, extents: readonly Extent[]): void {
  for (const { start, end } of extents) medium.stream(start, new Uint8Array(end - start))
}
