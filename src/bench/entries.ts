// What both reports show: one entry for each thread, or with `group_reporting` for each group.
import { merge } from './histogram.js'
import type { TaskResult } from './runner.js'
import type { Measurement, Tally } from './workload.js'

export interface Entry {
  /** The first gives the entry its name. */
  readonly members: TaskResult[]
  measurement: Measurement
}

/** As in fio, a thread with `group_reporting` joins the entry before it, if that is of the same group. */
export function entriesOf(results: readonly TaskResult[]): Entry[] {
  const entries: Entry[] = []
  for (const result of results) {
    const last = entries.at(-1)
    if (result.task.options.groupReporting && last?.members[0].task.group === result.task.group) {
      last.members.push(result)
      last.measurement = addMeasurements(last.measurement, result.measurement)
    } else {
      entries.push({ members: [result], measurement: result.measurement })
    }
  }
  return entries
}

function addMeasurements(a: Measurement, b: Measurement): Measurement {
  return {
    read: addTallies(a.read, b.read),
    write: addTallies(a.write, b.write),
    sync: addTallies(a.sync, b.sync),
    runtimeMs: a.runtimeMs + b.runtimeMs,
    verified: a.verified + b.verified,
  }
}

/** Threads run side by side, so their rate is over the time of the slowest. */
export function addTallies(a: Tally, b: Tally): Tally {
  return {
    operations: a.operations + b.operations,
    bytes: a.bytes + b.bytes,
    runtimeMs: Math.max(a.runtimeMs, b.runtimeMs),
    latencies: merge(a.latencies, b.latencies),
  }
}

export function perSecond(amount: number, { runtimeMs }: Tally): number {
  return runtimeMs === 0 ? 0 : (amount * 1000) / runtimeMs
}

/** Whether every thread's timing includes a seal, and the longest seal that followed outside the timing. */
export function sealOf({ members }: Entry): { timed: boolean; untimedMs: number | undefined } {
  const seals = members.flatMap(({ sealMs }) => sealMs ?? [])
  const timed = members.every(({ task }) => task.options.endSeal)
  return { timed, untimedMs: seals.length === 0 ? undefined : Math.max(...seals) }
}

/** The distinct modes, media or engines of an entry's threads. */
export function settingOf({ members }: Entry, key: keyof TaskResult['setting']): string {
  return [...new Set(members.map(({ setting }) => setting[key]))].join('+')
}
