// A JSON value that fills a map: its length in four bytes, then its text.
import { PAGE_BYTES, readUint32, roundUp } from '../base/bytes.js'
import type { MapId } from '../base/numbers.js'
import { readBytes, writeBytes } from './bytes-io.js'
import type { PageEditor, View } from './view.js'

function readWhole(view: View, map: MapId): Buffer {
  const at = view.read(map, 0)
  if (at < 0) return Buffer.alloc(0)
  const bytes = Buffer.alloc(4 + readUint32(view.frames.bytes, at))
  readBytes(view, map, 0, 0, bytes)
  return bytes
}

export function readDocument<T>(view: View, map: MapId): T | undefined {
  const bytes = readWhole(view, map)
  return bytes.length === 0 ? undefined : (JSON.parse(bytes.toString('utf8', 4)) as T)
}

/**
 * Writes only the pages that differ, so that adding to the end of a long list is cheap. Any edit may start a garbage collection,
 * which reads the snapshot list. So the first page is removed first and written last: half a document reads as none.
 */
export function writeDocument(pages: PageEditor, map: MapId, value: unknown): void {
  const old = readWhole(pages, map)
  const text = JSON.stringify(value)
  const bytes = Buffer.alloc(roundUp(Math.max(old.length, 4 + Buffer.byteLength(text)), PAGE_BYTES))
  bytes.writeUInt32LE(bytes.write(text, 4))
  pages.discard(map, 0)
  for (let offset = bytes.length - PAGE_BYTES; offset >= 0; offset -= PAGE_BYTES) {
    const page = bytes.subarray(offset, offset + PAGE_BYTES)
    if (offset === 0 || !page.equals(old.subarray(offset, offset + PAGE_BYTES))) writeBytes(pages, map, offset, page)
  }
}
