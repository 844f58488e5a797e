// Byte ranges over the logical pages of one map.
import { copyBytes, isZero, PAGE_BYTES } from '../base/bytes.js'
import type { Workspace } from '../transactions/working-set.js'
import type { View } from './reader.js'

/** Fills `target` from `within` bytes into `page` on. Returns false if some of the pages were never written. */
export function readBytes(view: View, map: number, page: number, within: number, target: Uint8Array): boolean {
  // A long read would only push everything else out of the frames.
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
export function writeBytes(workspace: Workspace, map: number, offset: number, source: Uint8Array): void {
  let page = Math.floor(offset / PAGE_BYTES)
  for (let done = 0, within = offset % PAGE_BYTES, count; done < source.length; done += count, page++, within = 0) {
    count = Math.min(PAGE_BYTES - within, source.length - done)
    if (count === PAGE_BYTES && source[done] === 0 && isZero(source.subarray(done, done + count))) {
      workspace.discard(map, page)
    } else {
      const at = workspace.edit(map, page, count === PAGE_BYTES)
      copyBytes(source, done, workspace.frames.bytes, at + within, count)
    }
  }
}

/** Writes whole pages from `page` on, the last one padded with zeros. */
export function writePages(workspace: Workspace, map: number, page: number, source: Uint8Array, length: number): void {
  for (let done = 0; done < length; done += PAGE_BYTES, page++) {
    const count = Math.min(PAGE_BYTES, length - done)
    const at = workspace.edit(map, page, true)
    copyBytes(source, done, workspace.frames.bytes, at, count)
    if (count < PAGE_BYTES) workspace.frames.bytes.fill(0, at + count, at + PAGE_BYTES)
  }
}
