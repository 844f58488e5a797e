// Reads the page-state bitmap and draws it.
import type { PhysicalPage } from '../../base/numbers.js'
import { GROUP_PAGES, type Layout } from '../../scm/layout.js'
import type { Device } from '../../scm/media/device.js'
import { extendRuns, type Run } from './describe.js'

export const SYMBOLS = { set: '#', clear: '.', mixed: '+', busy: '!' } as const

const COLUMNS = 64
const MAX_ROWS = 16

/** The pages whose bit is clear. */
export function findClearRuns(device: Device, layout: Layout, pageCount: number): Run[] {
  const runs: Run[] = []
  for (let first = 0; first < pageCount; first += GROUP_PAGES) {
    const count = Math.min(GROUP_PAGES, pageCount - first)
    const bytes = device.load(layout.bitmapOffset(first), Math.ceil(count / 8))
    for (let index = 0; index < count; index++) {
      const byte = bytes[index >> 3]
      if (byte === 0xff) index |= 7
      else if ((byte & (1 << (index & 7))) === 0) extendRuns(runs, first + index, 1)
    }
  }
  return runs
}

export function pagesPerCell(pageCount: number): number {
  let pages = 1
  while (pages * COLUMNS * MAX_ROWS < pageCount) pages *= 2
  return pages
}

/** Rows of cells, each led by the number of its first page. `busy` pages are those of unfinished operations. */
export function drawBitmap(pageCount: number, clear: readonly Run[], busy: readonly PhysicalPage[]): string[] {
  const cellPages = pagesPerCell(pageCount)
  const clearIn = new Array<number>(Math.ceil(pageCount / cellPages)).fill(0)
  for (const { firstPage, count } of clear) {
    for (let page = firstPage, end = firstPage + count; page < end;) {
      const cell = Math.floor(page / cellPages)
      const stop = Math.min(end, (cell + 1) * cellPages)
      clearIn[cell] += stop - page
      page = stop
    }
  }
  const cells = clearIn.map((count, cell): string => {
    if (count === 0) return SYMBOLS.set
    return count === Math.min(cellPages, pageCount - cell * cellPages) ? SYMBOLS.clear : SYMBOLS.mixed
  })
  for (const page of busy) if (page < pageCount) cells[Math.floor(page / cellPages)] = SYMBOLS.busy
  return Array.from({ length: Math.ceil(cells.length / COLUMNS) }, (_, row) => {
    const label = String(row * COLUMNS * cellPages).padStart(String(pageCount).length + 2)
    return `${label}  ${cells.slice(row * COLUMNS, (row + 1) * COLUMNS).join('')}`
  })
}
