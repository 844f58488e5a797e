// A volume's writes as operations. A key is the number of a 512-byte sector, and its value the whole sector. So a small
// write logs little, and no operation depends on the one before it. A sector of zeros is a delete.
import { copyBytes, isZero, PAGE_BYTES } from '../base/bytes.js'
import type { LogicalPage } from '../base/numbers.js'
import { readBytes } from '../pagemap/bytes-io.js'
import { mapId, VERSIONED } from '../pagemap/entry.js'
import type { PageEditor } from '../pagemap/view.js'
import type { Contents } from '../transactions/buffer/contents.js'
import { ALL_KEYS, OperationCursor } from '../transactions/buffer/cursor.js'
import { DELETE, isPut, keyStart, NO_BYTES, valueStart } from '../transactions/buffer/operation.js'
import { NONE } from '../transactions/buffer/write-buffer.js'
import type { TransactionManager } from '../transactions/manager.js'
import type { Operations, PageModel } from '../transactions/merge/page-model.js'

export const DATA_MAP = mapId(VERSIONED, 0)

const SECTOR_BYTES = 512
const SECTORS_PER_PAGE = PAGE_BYTES / SECTOR_BYTES
/** Big-endian, so that keys sort as sectors do. */
const KEY_BYTES = 6
const PUT = 0

function keyFor(sector: number, key: Uint8Array = new Uint8Array(KEY_BYTES)): Uint8Array {
  for (let index = KEY_BYTES - 1; index >= 0; index--, sector = Math.floor(sector / 256)) key[index] = sector % 256
  return key
}

function sectorOf(bytes: Uint8Array, at: number): number {
  let sector = 0
  for (let index = 0; index < KEY_BYTES; index++) sector = sector * 256 + bytes[keyStart(at) + index]
  return sector
}

const pageOf = (bytes: Uint8Array, at: number): LogicalPage => Math.floor(sectorOf(bytes, at) / SECTORS_PER_PAGE)

/** Copies `count` bytes of an operation's sector, from byte `within` of it on. */
function copySector(
  bytes: Uint8Array,
  at: number,
  within: number,
  target: Uint8Array,
  start: number,
  count: number,
): void {
  if (isPut(bytes, at)) copyBytes(bytes, valueStart(bytes, at) + within, target, start, count)
  else target.fill(0, start, start + count)
}

/** Fills `target`. It reads only those pages that the operations do not cover. */
export function readData(contents: Contents, offset: number, target: Uint8Array): void {
  const end = offset + target.length
  const readPages = (from: number, to: number): void => {
    if (to <= from) return
    const part = to - from === target.length ? target : target.subarray(from - offset, to - offset)
    readBytes(contents.view, DATA_MAP, Math.floor(from / PAGE_BYTES), from % PAGE_BYTES, part)
  }
  if (contents.isMerged || target.length === 0) return readPages(offset, end)
  const bounds = { lower: keyFor(Math.floor(offset / SECTOR_BYTES)), upper: keyFor(Math.ceil(end / SECTOR_BYTES)) }
  let done = offset
  for (const cursor = new OperationCursor(contents, DATA_MAP, bounds, false); cursor.at !== NONE; cursor.advance()) {
    const sectorStart = sectorOf(cursor.bytes, cursor.at) * SECTOR_BYTES
    const from = Math.max(sectorStart, offset)
    readPages(done, from)
    done = Math.min(sectorStart + SECTOR_BYTES, end)
    copySector(cursor.bytes, cursor.at, from - sectorStart, target, from - offset, done - from)
  }
  readPages(done, end)
}

/** Adds a write to the open transaction. A sector that it covers in part is read first. */
export function addSectors(file: TransactionManager, offset: number, source: Uint8Array): void {
  const key = { bytes: new Uint8Array(KEY_BYTES), length: KEY_BYTES }
  let partial: Uint8Array | undefined
  try {
    for (let done = 0, count; done < source.length; done += count) {
      const within = (offset + done) % SECTOR_BYTES
      const sectorStart = offset + done - within
      count = Math.min(SECTOR_BYTES - within, source.length - done)
      let bytes = source.subarray(done, done + count)
      if (count < SECTOR_BYTES) {
        partial ??= new Uint8Array(SECTOR_BYTES)
        readData(file.contents, sectorStart, partial)
        partial.set(bytes, within)
        bytes = partial
      }
      keyFor(sectorStart / SECTOR_BYTES, key.bytes)
      if (isZero(bytes)) file.add(DELETE, DATA_MAP, key, NO_BYTES)
      else file.add(PUT, DATA_MAP, key, { bytes, length: SECTOR_BYTES })
    }
  } finally {
    partial?.fill(0)
  }
}

export function* pagesWithOperations(contents: Contents): Generator<LogicalPage> {
  for (const cursor = new OperationCursor(contents, DATA_MAP, ALL_KEYS, false); cursor.at !== NONE; cursor.advance()) {
    yield pageOf(cursor.bytes, cursor.at)
  }
}

/**
 * A page whose sectors are all replaced is not read, so writing it mends any damage. One that ends up zero takes no
 * space.
 */
function applySectors(pages: PageEditor, { bytes, offsets, from, to }: Operations, maxPages: number): number {
  let next = from
  for (let done = 0; next < to && done < maxPages; done++) {
    const page = pageOf(bytes, offsets[next])
    const first = next
    // The sectors of one page go together, even past `to`.
    while (next < offsets.length && pageOf(bytes, offsets[next]) === page) next++
    const at = pages.edit(DATA_MAP, page, next - first === SECTORS_PER_PAGE)
    const { bytes: frames } = pages.frames
    let hasPuts = false
    for (const operation of offsets.subarray(first, next)) {
      copySector(
        bytes,
        operation,
        0,
        frames,
        at + (sectorOf(bytes, operation) % SECTORS_PER_PAGE) * SECTOR_BYTES,
        SECTOR_BYTES,
      )
      hasPuts ||= isPut(bytes, operation)
    }
    if (!hasPuts && isZero(frames.subarray(at, at + PAGE_BYTES))) pages.discard(DATA_MAP, page)
  }
  return next
}

export const VOLUME_MODEL: PageModel = {
  mirrorRule: undefined,
  hasFixedLayout: true,
  apply: applySectors,
  mapsOf: (map) => [map],
}
