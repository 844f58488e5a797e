import { plural, withCommas } from '../../base/words.js'
import type { Settings } from '../options.js'
import { Tracker } from '../power-cut/tracker.js'
import { learnSources, type Run } from '../search/run.js'
import type { Event } from '../simulation/events.js'
import type { UntestedKind } from './untested.js'

type OperationKind = 'never-persisted' | 'needless-flush' | 'needless-fence'

/** Something suspect in the workload that broke no check. There is one for each kind and source line. */
export interface Warning {
  kind: OperationKind | UntestedKind
  /** `file:line`, unless the warning is about the whole run, or the workload went differently when it was repeated. */
  source?: string
  count: number
  /** How many such operations the line made in all. A flush or fence is safe to remove only if `count` equals this. */
  total: number
  message: string
}

const WORDING: Record<OperationKind, [noun: string, complaint: string]> = {
  'never-persisted': ['write', 'never became durable'],
  'needless-flush': ['flush call', 'covered no store that needed it'],
  'needless-fence': ['fence', 'had nothing to wait for'],
}

function kindOf(event: Event): OperationKind | undefined {
  if (event.kind === 'flush' || event.kind === 'fence') return `needless-${event.kind}`
  return event.kind === 'mark' || event.kind === 'restart' ? undefined : 'never-persisted'
}

export async function findWarnings(settings: Settings, run: Run): Promise<Warning[]> {
  // A store of the value that is already there still needs its flush: with other data it would have mattered.
  const tracker = new Tracker(run.start.moment, true)
  const suspects = new Set(run.events.filter((event) => !tracker.apply(event)))
  const { pieces, resizes } = tracker.moment()
  for (const event of [...pieces.map((piece) => piece.event), ...resizes]) suspects.add(event)
  if (suspects.size === 0) return []
  if (run.events[0].source === undefined) await learnSources(settings, run)

  const groups = new Map<string, Omit<Warning, 'message'> & { kind: OperationKind }>()
  for (const event of run.events) {
    const kind = kindOf(event)
    if (!kind) continue
    const key = `${kind} ${event.source}`
    const group = groups.get(key) ?? { kind, source: event.source, count: 0, total: 0 }
    groups.set(key, group)
    group.total++
    if (suspects.has(event)) group.count++
  }
  return [...groups.values()]
    .filter(({ count }) => count > 0)
    .map((group) => {
      const [noun, complaint] = WORDING[group.kind]
      const message = `${group.source ?? 'unknown line'}: ${group.count} of ${plural(group.total, noun, withCommas)} ${complaint}`
      return { ...group, message }
    })
}
