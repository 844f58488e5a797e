// Signs that an exploration passed without testing what its author meant to test.
import type { Settings } from '../options.js'
import type { Run } from '../search/run.js'
import type { Search } from '../search/search.js'

const MESSAGES = {
  'no-writes': 'The workload wrote nothing to the medium that it was given, so no crash could lose anything',
  'not-awaited': 'The medium was used after setup or the workload had returned. Await or return every promise',
  'no-checks': 'No image was checked: the search ended before its first crash',
  'no-reads': 'No check read the medium that it was given',
  'no-tearing': 'No sector was torn: tearing applies to a search, and not to planned crashes',
  'returned-false': 'A check returned false, which counts as a pass. A check fails only by throwing',
}

export type UntestedKind = keyof typeof MESSAGES

export interface Untested {
  kind: UntestedKind
  count: number
  total: number
  message: string
}

/** A property test explores many times, and one process warning of a kind is enough. */
const emitted = new Set<UntestedKind>()

export function findUntested(settings: Settings, workload: Run, search: Search): Untested[] {
  const wrote = workload.events.some(({ kind }) => kind === 'store' || kind === 'stream' || kind === 'resize')
  // Planned crashes come from fast-check, which also draws scenarios with no step, and crashes before the first mark.
  const isSearch = settings.crashes === undefined
  // A check without parameters is a placeholder, in a run that is made for its other warnings.
  const meansToRead = settings.check.length > 0
  const found: Record<UntestedKind, boolean> = {
    'no-writes': isSearch && !wrote,
    'not-awaited': [workload.start.setupLate, workload.late].some((late) => late?.happened),
    'no-checks': search.checks === 0,
    'no-reads': isSearch && wrote && meansToRead && search.checks > 0 && !search.hasRead,
    'no-tearing': settings.tearing && !isSearch,
    'returned-false': search.returnedFalse,
  }
  const kinds = (Object.keys(found) as UntestedKind[]).filter((kind) => found[kind])
  return kinds.map((kind) => ({ kind, count: 1, total: 1, message: MESSAGES[kind] }))
}

export function isUntested({ kind }: { kind: string }): boolean {
  return kind in MESSAGES
}

/** Most callers look only at the report's `failure`, so these are also emitted as process warnings. */
export function emitUntested({ kind, message }: Untested): void {
  if (!emitted.has(kind)) process.emitWarning(message, 'PagesealWarning')
  emitted.add(kind)
}
