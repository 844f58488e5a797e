// A run is one call of the user's workload or check on a machine of its own, with a log of what it did.
import type { Settings } from '../options.js'
import { RULES } from '../power-cut/models.js'
import type { Outcome } from '../power-cut/outcome.js'
import { atRest, type Moment } from '../power-cut/tracker.js'
import { START_TIME_MS } from '../simulation/environment.js'
import type { Event } from '../simulation/events.js'
import type { Fault } from '../simulation/faults.js'
import { Image } from '../simulation/image.js'
import { type LateUse, Machine } from '../simulation/machine.js'
import { mediumOf } from '../simulation/medium.js'

const REBOOT_MS = 1000

/** All that determines one call of the workload or of the check. */
export interface Start {
  /** Seeds the run's randomness. No two runs share a name, unless one replays the other. */
  readonly name: string
  readonly moment: Moment
  readonly nowMs: number
  readonly marks: readonly string[]
  /** The crash that this run recovers from. The workload has none. */
  readonly after?: Crash
  readonly fault?: Fault
  /** Whether `setup` used its medium after it had returned. Only a run of the workload has this. */
  readonly setupLate?: LateUse
}

export interface Run {
  readonly start: Start
  readonly events: readonly Event[]
  /** The visible bytes when it ended. */
  readonly image: Image
  readonly endMs: number
  readonly faultOpportunities: number
  readonly wasRead: boolean
  readonly returnedFalse: boolean
  readonly late: LateUse
  readonly thrown?: { readonly error: unknown }
}

export interface Crash {
  readonly run: Run
  /** How many of the run's events came before it. */
  readonly point: number
  readonly moment: Moment
  readonly marks: readonly string[]
  /** What a power cut kept of the pending writes. Undefined for a kill, which leaves them pending. */
  readonly outcome?: Outcome
}

export async function prepare({ model, size, seed, memo, setup }: Settings): Promise<Start> {
  const machine = new Machine(new Image(size), `${seed}/setup`, START_TIME_MS, memo)
  await setup?.(mediumOf(machine))
  const moment = atRest(RULES[model], machine.image.fork())
  return { name: `${seed}/workload`, moment, nowMs: machine.environment.now(), marks: [], setupLate: machine.finish() }
}

/** `image` is what the crash left, and `key` is `image.key()`. */
export function startAfter(crash: Crash, image: Image, key: string): Start {
  const { run, point, moment, marks, outcome } = crash
  return {
    name: `${run.start.name}/${point} ${outcome ? key : 'kill'}`,
    moment: outcome ? atRest(moment.rules, image) : moment,
    nowMs: run.endMs + REBOOT_MS,
    marks,
    after: crash,
  }
}

function crashesBefore({ after }: Start): number {
  return after ? 1 + crashesBefore(after.run.start) : 0
}

export async function execute(settings: Settings, start: Start, withSources: boolean = false): Promise<Run> {
  const machine = new Machine(start.moment.visible.fork(), start.name, start.nowMs, settings.memo)
  const events = machine.startLog({ withSources, withBytes: crashesBefore(start) < settings.depth })
  if (start.fault) machine.faults.arm(start.fault)
  const { workload, check } = settings
  const mark = (text: string): void => machine.mark(text)
  let thrown: Run['thrown']
  let result: unknown
  try {
    result = await (start.after ? check(mediumOf(machine), [...start.marks], mark) : workload(mediumOf(machine), mark))
  } catch (error) {
    thrown = { error }
  }
  const late = machine.finish()
  const { image, environment, faults } = machine
  return {
    start,
    events,
    image: image.fork(),
    endMs: environment.now(),
    faultOpportunities: faults.opportunities,
    wasRead: machine.wasRead,
    returnedFalse: result === false,
    late,
    thrown,
  }
}

/** Repeats a run to learn the source line of each event. Returns false if it went differently this time. */
export async function learnSources(settings: Settings, run: Run): Promise<boolean> {
  const again = await execute(settings, run.start, true)
  for (const [index, event] of run.events.entries()) {
    const twin = again.events[index]
    if (twin?.kind !== event.kind || twin.offset !== event.offset || twin.length !== event.length) return false
    event.source = twin.source
  }
  return again.events.length === run.events.length && !again.thrown === !run.thrown
}

/** The runs that lead to this one, from the workload on. */
export function lineage(run: Run): Run[] {
  return run.start.after ? [...lineage(run.start.after.run), run] : [run]
}
