import { seededRandom } from '../measure.js'

export const PATTERNS = ['read', 'write', 'randread', 'randwrite']
export const RECORDS_KB = [1, 4, 16, 64]

/** The records of one pass, each once, as fio visits them. Records under a page make a pass of fewer bytes. */
export function recordsOf(pattern, recordBytes, sizeBytes, seed = 1) {
  const order = Int32Array.from({ length: sizeBytes / recordBytes }, (_, index) => index)
  if (!pattern.startsWith('rand')) return order
  const random = seededRandom(seed)
  for (let index = order.length - 1; index > 0; index--) {
    const other = Math.floor(random() * (index + 1))
    ;[order[index], order[other]] = [order[other], order[index]]
  }
  return order.subarray(0, sizeBytes / Math.max(recordBytes, 4096))
}

/** `target` has a region's `readInto` and `write`. */
export function runPass(target, pattern, records, buffer) {
  const { length } = buffer
  if (pattern.endsWith('write'))
    for (let index = 0; index < records.length; index++) target.write(records[index] * length, buffer)
  else for (let index = 0; index < records.length; index++) target.readInto(records[index] * length, buffer)
}
