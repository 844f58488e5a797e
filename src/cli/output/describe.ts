// The words for things that several commands print.
import { quote } from '../../base/arguments.js'
import type { PhysicalPage } from '../../base/numbers.js'
import { plural } from '../../base/words.js'
import type { CheckpointPolicy } from '../../history/rules.js'
import type { KeyslotInfo } from '../../luks/keyslots/list.js'
import type { ByteRange } from '../../volume/ranges.js'
import { table } from './print.js'
import { formatDuration, formatSize } from './units.js'

const LISTED_RUNS = 6

export function keyslotTable(keyslots: readonly KeyslotInfo[]): string[] {
  const rows = keyslots.map(({ slot, priority, kdf, damaged }) => {
    return [String(slot), priority, describeKdf(kdf) + (damaged ? ' (DAMAGED)' : '')]
  })
  return table([['keyslot', 'priority', 'key derivation'], ...rows])
}

function describeKdf(kdf: KeyslotInfo['kdf']): string {
  if (kdf.type === 'unknown') return kdf.type
  const iterations = plural(kdf.iterations, 'iteration')
  if (kdf.type === 'pbkdf2') return `pbkdf2, ${kdf.hash.replace(/\s/g, ' ')}, ${iterations}`
  return `${kdf.type}, ${formatSize(kdf.memoryKiB * 1024)}, ${iterations}, ${plural(kdf.parallelism, 'lane')}`
}

/** Consecutive pages. */
export interface Run {
  firstPage: PhysicalPage
  count: number
}

/** Adds pages to the end of a list of runs. */
export function extendRuns(runs: Run[], firstPage: PhysicalPage, count: number): void {
  const last = runs.at(-1)
  if (last !== undefined && last.firstPage + last.count === firstPage) last.count += count
  else runs.push({ firstPage, count })
}

/** Such as `pages 3, 8-11`. A long list is cut. */
export function describePages(pages: readonly PhysicalPage[]): string {
  const runs: Run[] = []
  for (const page of pages) extendRuns(runs, page, 1)
  const listed = runs.slice(0, LISTED_RUNS).map(({ firstPage, count }) => {
    return count === 1 ? `${firstPage}` : `${firstPage}-${firstPage + count - 1}`
  })
  const rest = runs.length > LISTED_RUNS ? `, ... (${pages.length} in all)` : ''
  return `page${pages.length === 1 ? '' : 's'} ${listed.join(', ')}${rest}`
}

export function describeRange({ offset, length }: ByteRange): string {
  return `${plural(length, 'byte')} at offset ${offset}`
}

export function describeCheckpoints(policy: CheckpointPolicy | undefined): string {
  if (policy === undefined) return 'off'
  const { intervalMs, keepCount, maxAgeMs } = policy
  const age = maxAgeMs === undefined ? '' : ` for up to ${formatDuration(maxAgeMs)}`
  return `every ${formatDuration(intervalMs)}, keeping ${keepCount ?? 'all'}${age}`
}

/** Such as ` in "photos"`, to put after a key. Empty for the store's own keys. */
export function describePlace(collection: string | null | undefined): string {
  return typeof collection === 'string' ? ` in ${quote(collection)}` : ''
}
