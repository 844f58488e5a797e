// Byte ranges over the logical pages of one map.
import { copyBytes, isZero, PAGE_BYTES } from '../base/bytes.js'
import type { LogicalPage, MapId } from '../base/numbers.js'
import type { PageEditor, View } from './view.js'

/** Fills `target`, starting at byte `within` of `page`. Returns false if some of the pages were never written. */
export function readBytes(view: View, map: MapId, page: LogicalPage, within: number, target: Uint8Array): boolean {
  // A long read bypasses the frames, since it would only push everything else out of them.
  const direct = target.length > (view.frames.capacity * PAGE_BYTES) / 8
  let complete = true
  for (let done = 0, count; done < target.length; done += count, page++, within = 0) {
    count = Math.min(PAGE_BYTES - within, target.length - done)
    let found: boolean
    if (direct && count === PAGE_BYTES) {
      found = view.readInto(map, page, target, done)
    } else {
      const at = view.read(map, page)
      found = at >= 0
      if (found) copyBytes(view.frames.bytes, at + within, target, done, count)
    }
    if (!found) target.fill(0, done, done + count)
    complete &&= found
  }
  return complete
}

/** Writes at a byte offset. A whole page of zeros takes no space. */
export function writeBytes(pages: PageEditor, map: MapId, offset: number, source: Uint8Array): void {
  let page = Math.floor(offset / PAGE_BYTES)
  for (let done = 0, within = offset % PAGE_BYTES, count; done < source.length; done += count, page++, within = 0) {
    count = Math.min(PAGE_BYTES - within, source.length - done)
    if (count === PAGE_BYTES && source[done] === 0 && isZero(source.subarray(done, done + count))) {
      pages.discard(map, page)
    } else {
      const at = pages.edit(map, page, count === PAGE_BYTES)
      copyBytes(source, done, pages.frames.bytes, at + within, count)
    }
  }
}

/** Writes whole pages from `page` on, the last one padded with zeros. */
export function writePages(pages: PageEditor, map: MapId, page: LogicalPage, source: Uint8Array, length: number): void {
  for (let done = 0; done < length; done += PAGE_BYTES, page++) {
    const count = Math.min(PAGE_BYTES, length - done)
    const at = pages.edit(map, page, true)
    copyBytes(source, done, pages.frames.bytes, at, count)
    if (count < PAGE_BYTES) pages.frames.bytes.fill(0, at + count, at + PAGE_BYTES)
  }
}
