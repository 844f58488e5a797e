// Bytes that fill a map, after their length in four bytes. A document is such bytes that hold JSON.
import { PAGE_BYTES, readUint32, roundUp, wipeAll } from '../base/bytes.js'
import type { MapId } from '../base/numbers.js'
import { readBytes, writeBytes } from './bytes-io.js'
import type { PageEditor, View } from './view.js'

const LENGTH_BYTES = 4

function readWithLength(view: View, map: MapId): Buffer {
  const at = view.read(map, 0)
  if (at < 0) return Buffer.alloc(0)
  const bytes = Buffer.alloc(LENGTH_BYTES + readUint32(view.frames.bytes, at))
  readBytes(view, map, 0, 0, bytes)
  return bytes
}

/** A copy, which is empty if the map is. */
export function readWholeMap(view: View, map: MapId): Buffer {
  return readWithLength(view, map).subarray(LENGTH_BYTES)
}

/**
 * Writes only the pages that differ, so that adding to the end of a long list is cheap. Any edit may start a garbage
 * collection, which reads the snapshot list. So the first page is removed first and written last: half a document reads
 * as none.
 */
export function writeWholeMap(pages: PageEditor, map: MapId, contents: Uint8Array): void {
  const old = readWithLength(pages, map)
  const bytes = Buffer.alloc(roundUp(Math.max(old.length, LENGTH_BYTES + contents.length), PAGE_BYTES))
  bytes.writeUInt32LE(contents.length)
  bytes.set(contents, LENGTH_BYTES)
  try {
    pages.discard(map, 0)
    for (let offset = bytes.length - PAGE_BYTES; offset >= 0; offset -= PAGE_BYTES) {
      const page = bytes.subarray(offset, offset + PAGE_BYTES)
      if (offset === 0 || !page.equals(old.subarray(offset, offset + PAGE_BYTES))) writeBytes(pages, map, offset, page)
    }
  } finally {
    wipeAll([old, bytes])
  }
}

export function readDocument<T>(view: View, map: MapId): T | undefined {
  const bytes = readWholeMap(view, map)
  return bytes.length === 0 ? undefined : (JSON.parse(bytes.toString()) as T)
}

export function writeDocument(pages: PageEditor, map: MapId, value: unknown): void {
  writeWholeMap(pages, map, new TextEncoder().encode(JSON.stringify(value)))
}
