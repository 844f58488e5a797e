// What only a root of format 1 has, and only if its writer crashed. The first root of format 2 does away with both.
//
//   listed pages      shared their fence with the root, so it counts only if they all arrived. Each is a stamp and a page
//   pending entries   name pages that the page map does not yet:   0 stamp   16 page   20 map   24 logical page
import { asBuffer, copyBytes, PAGE_BYTES, readUint32, readUint64 } from '../base/bytes.js'
import { unlessDamaged } from '../base/errors.js'
import type { LogicalPage, MapId, PhysicalPage } from '../base/numbers.js'
import type { Vault } from '../file/vault.js'
import { ENTRY_BYTES, pageAt, type State } from '../pagemap/entry.js'
import type { Reader } from '../pagemap/reader.js'
import type { MapChange, Updater } from '../pagemap/update.js'

export interface Format1Lists {
  readonly listed: readonly Uint8Array[]
  readonly pending: readonly Uint8Array[]
}

export const NO_LISTS: Format1Lists = { listed: [], pending: [] }

const AT = { listedCount: 56, pendingCount: 58, lists: 160 } as const
const LISTED_BYTES = 20
const PENDING_BYTES = 32
const MAP_AT = 20
const LOGICAL_AT = 24

/** Returns the lists of a root's page, and where they end. That may be past the page, which is then no root. */
export function decodeLists(page: Uint8Array): { lists: Format1Lists; end: number } {
  const [listedCount, pendingCount] = [AT.listedCount, AT.pendingCount].map((at) => asBuffer(page).readUInt16LE(at))
  const cut = (start: number, count: number, size: number): Uint8Array[] =>
    Array.from({ length: count }, (_, index) => page.slice(start + index * size, start + (index + 1) * size))
  const pendingAt = AT.lists + listedCount * LISTED_BYTES
  const end = pendingAt + pendingCount * PENDING_BYTES
  if (end > PAGE_BYTES) return { lists: NO_LISTS, end }
  return {
    lists: { listed: cut(AT.lists, listedCount, LISTED_BYTES), pending: cut(pendingAt, pendingCount, PENDING_BYTES) },
    end,
  }
}

export function pagesIn(entries: readonly Uint8Array[]): PhysicalPage[] {
  return entries.map((entry) => pageAt(entry, 0))
}

export function haveAllArrived(vault: Vault, { listed }: Format1Lists): boolean {
  const plain = new Uint8Array(PAGE_BYTES)
  const whole = listed.every((entry) => vault.pages.readVersion(pageAt(entry, 0), entry, 0, plain, 0))
  plain.fill(0)
  return whole
}

/** Returns the state with the pending entries in its map. One under a damaged map node is lost, like its neighbours. */
export function foldPending(reader: Reader, updater: Updater, state: State, { pending }: Format1Lists): State {
  const maps = new Map<MapId, Map<LogicalPage, Uint8Array>>()
  for (const entry of pending) {
    const map = readUint32(entry, MAP_AT)
    const page = readUint64(entry, LOGICAL_AT)
    unlessDamaged(() => {
      reader.checkPath(state, map, page)
      maps.set(map, (maps.get(map) ?? new Map<LogicalPage, Uint8Array>()).set(page, entry))
    })
  }
  const changes = [...maps].map(([map, entries]): MapChange => {
    const fill = (page: LogicalPage, node: Uint8Array, at: number): void => {
      node.fill(0, at, at + ENTRY_BYTES)
      copyBytes(entries.get(page) as Uint8Array, 0, node, at, MAP_AT)
    }
    return { map, pages: Float64Array.from(entries.keys()).sort(), fill }
  })
  return updater.apply(state, changes, 0)
}
