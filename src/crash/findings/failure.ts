import { inspect } from 'node:util'
import { quote } from '../../base/arguments.js'
import { plural, withCommas } from '../../base/words.js'
import type { Settings } from '../options.js'
import { lossesOf, type Range } from '../power-cut/outcome.js'
import { type Crash, learnSources, lineage, type Run } from '../search/run.js'
import { type Event, hex } from '../simulation/events.js'
import type { Fault } from '../simulation/faults.js'

/** What broke a check. The message is a trace for people, and `cause` is what the check threw. */
export interface Failure extends Error {
  /** The same options with this seed fail in the same way. */
  readonly seed: number
  /** The marks that the failing check was given. */
  readonly marks: string[]
  /** The I/O fault in the workload, if there was one. */
  readonly fault?: Fault
  /** In order. There is none if the workload itself mishandled a fault. */
  readonly crashes: {
    readonly kind: 'power' | 'kill'
    /** How many operations and marks of the interrupted run came before it. */
    readonly point: number
    /** The lost bytes. A lost `resize` has offset 0, and the size that it asked for as its length. */
    readonly lost: { operation: 'store' | 'stream' | 'resize'; offset: number; length: number; source?: string }[]
  }[]
}

const RECENT_EVENTS = 8
const MAX_LOST_EVENTS = 8

export async function describeFailure(settings: Settings, failed: Run): Promise<Failure> {
  const runs = lineage(failed)
  let repeats = true
  for (const run of runs) repeats = (await learnSources(settings, run)) && repeats
  const crashes = runs.slice(1).map((run) => run.start.after!)
  const { fault } = runs[0].start
  const { error } = failed.thrown!
  const { seed, model } = settings

  const lines = [`${crashes.length > 0 ? 'The check' : 'The workload'} failed: ${messageOf(error)}`, '']
  if (fault) lines.push(`Injected: ${describeFault(fault)}`)
  if (crashes.length === 0) lines.push('Workload:', ...traceOf(failed, failed.events.length, new Map()))
  for (const [index, crash] of crashes.entries()) {
    const losses = lossesAt(crash)
    lines.push(`${runTitle(index)}:`, ...traceOf(crash.run, crash.point, losses))
    const inherited = [...losses].filter(([event]) => !crash.run.events.includes(event))
    for (const [event, ranges] of inherited.slice(0, MAX_LOST_EVENTS)) lines.push(lineOf('old', event, ranges))
    const lost =
      losses.size === 0 ? 'nothing was lost' : `${plural(losses.size, 'write', withCommas)} lost in whole or in part`
    lines.push(`  ---- ${crash.outcome ? `power cut: ${lost}` : 'killed: nothing was lost, and nothing made durable'}`)
  }
  const { marks } = failed.start
  const shown = [...(marks.length > 5 ? ['...'] : []), ...marks.slice(-5).map(quote)]
  lines.push('', `Marks: ${shown.join(', ') || 'none'}`, `Replay: the same options, model "${model}" and seed ${seed}`)
  if (!repeats)
    lines.push('A repeat went differently: the code keeps state between runs, or has randomness of its own.')

  return Object.assign(new Error(lines.join('\n'), { cause: error }), {
    name: 'CrashFailure',
    seed,
    marks: [...marks],
    ...(fault && { fault }),
    crashes: crashes.map(summarize),
  })
}

function summarize(crash: Crash): Failure['crashes'][number] {
  const lost = [...lossesAt(crash)].flatMap(([{ kind, offset, length, source }, ranges]) => {
    const operation = kind as 'store' | 'stream' | 'resize'
    return (ranges.length > 0 ? ranges : [{ offset, length }]).map((range) => ({ operation, ...range, source }))
  })
  return { kind: crash.outcome ? 'power' : 'kill', point: crash.point, lost }
}

export function lossesAt({ moment, outcome }: Crash): Map<Event, Range[]> {
  return outcome ? lossesOf(moment, outcome) : new Map()
}

export function runTitle(index: number): string {
  return index === 0 ? 'Workload' : `Recovery ${index}`
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : typeof error === 'string' ? error : inspect(error)
}

function describeFault({ code, after = 0, repeat }: Fault): string {
  return `${code} at write, growth or sync number ${after + 1}, ${repeat ? 'and from then on' : 'once'}`
}

export function describeEvent({ kind, offset, length, bytes, text, failed }: Event): string {
  let what: string = kind
  if (kind === 'mark') what = `mark ${quote(text!)}`
  else if (kind === 'resize') what = `resize to ${plural(length, 'byte', withCommas)}`
  else if (bytes?.length === 8) what = `${kind} ${hex(offset)} = 0x${Buffer.from(bytes).readBigUInt64LE().toString(16)}`
  else if (length > 0) what = `${kind} ${hex(offset)}, ${plural(length, 'byte', withCommas)}`
  return failed ? `${what} (${failed})` : what
}

export function describeLoss(event: Event, ranges: Range[]): string {
  const lostBytes = ranges.reduce((sum, { length }) => sum + length, 0)
  if (ranges.length === 0 || lostBytes === event.length) return 'LOST'
  const where = ranges.length === 1 ? `at ${hex(ranges[0].offset)}` : `in ${ranges.length} places`
  return `LOST ${plural(lostBytes, 'byte', withCommas)} ${where}`
}

/** The last few events before a point, with any earlier ones that were lost or failed. */
function traceOf({ events }: Run, point: number, losses: Map<Event, Range[]>): string[] {
  const lines: string[] = []
  const threaded = events.some(({ thread }) => thread !== 0)
  let [next, notable] = [0, 0]
  for (let index = 0; index < point; index++) {
    const event = events[index]
    const recent = index >= point - RECENT_EVENTS
    if (!recent && !((losses.has(event) || event.failed) && notable++ < MAX_LOST_EVENTS)) continue
    if (index > next) lines.push(`       ... ${index - next} more`)
    lines.push(lineOf(String(index + 1), event, losses.get(event), threaded))
    next = index + 1
  }
  return lines
}

function lineOf(label: string, event: Event, lost?: Range[], threaded: boolean = false): string {
  const thread = threaded && event.kind !== 'mark' ? `thread ${event.thread}: ` : ''
  const loss = lost ? `  <- ${describeLoss(event, lost)}` : ''
  return `${label.padStart(6)} ${(thread + describeEvent(event)).padEnd(40)} ${event.source ?? ''}${loss}`.trimEnd()
}
