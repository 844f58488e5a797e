import { expect, vi } from 'vitest'
import { explore } from '../../../src/crash/index.js'

export const MODELS = ['pmem', 'pmem-words', 'disk'] as const
export const PMEM_MODELS = ['pmem', 'pmem-words'] as const

export const filled = (length, value) => new Uint8Array(length).fill(value)

/** For files whose runs are trivial on purpose, which the explorer would warn of on the console. Returns the spy. */
export const muteProcessWarnings = () => vi.spyOn(process, 'emitWarning').mockImplementation(() => {})

export function persistWord(medium, offset, value) {
  medium.storeWord(offset, value)
  medium.flush(offset, 8)
  medium.fence()
}

/** Reads the words at some offsets as "1,0". */
export const words =
  (...offsets) =>
  (medium) =>
    offsets.map((offset) => medium.loadWord(offset)).join()

/** All that `read` sees over every crash point, and at the last one only. The search must be exhaustive. */
export async function observe(model, workload, read, options = {}) {
  const [ever, atEnd] = [new Set(), new Set()]
  const report = await explore({
    model,
    size: 4096,
    warnings: false,
    async workload(medium, mark) {
      await workload(medium, mark)
      mark('end')
    },
    check(medium, marks) {
      ever.add(read(medium))
      if (marks.includes('end')) atEnd.add(read(medium))
    },
    ...options,
  })
  expect(report.failure).toBeUndefined()
  expect(report.exhaustive).toBe(true)
  return { ever: [...ever].sort(), atEnd: [...atEnd].sort(), states: report.states }
}
