import { setImmediate } from 'node:timers/promises'
import { refuseOptions } from '../base/arguments.js'
import { describeFailure, type Failure } from './findings/failure.js'
import { emitUntested, findUntested } from './findings/untested.js'
import { findWarnings, type Warning } from './findings/warnings.js'
import { type ExploreOptions, readOptions, type Settings } from './options.js'
import type { CrashModel } from './power-cut/models.js'
import { execute, prepare, type Run } from './search/run.js'
import { Search } from './search/search.js'
import { shrink } from './search/shrink.js'
import { type Fault, reportsFault } from './simulation/faults.js'
import { Random } from './simulation/random.js'

export interface Report {
  /** Distinct images that were checked. */
  states: number
  /** Whether every image that the model allows was checked, at every point and depth, with every fault asked for. */
  exhaustive: boolean
  /** The first failure, which ends the search. Its crashes are shrunk to lose as little as still breaks a check. */
  failure?: Failure
  warnings: Warning[]
  /** Calls of `check` in the search. One image is checked again for each list of marks. */
  checks: number
  /** Crash points at which every image was tried, at which some were, and at which a bound left room for none. */
  points: { enumerated: number; sampled: number; skipped: number }
  /** Runs of the workload with an injected fault. */
  faultRuns: number
  /** The bound that ended the search before its last crash point. */
  stoppedBy?: 'maxImages' | 'timeBudgetMs'
  model: CrashModel
  depth: number
  seed: number
}

/** The run that `renderReport` draws. It is not a field of the report, so that a report stays small enough to print. */
export const shownRuns: WeakMap<Report, Run> = new WeakMap()

/**
 * Runs a workload once, then gives `check` the images that a crash at any point of it could leave. A check that throws
 * becomes the report's `failure`. The promise rejects if `setup` throws, or the workload does with no fault injected.
 */
export async function explore(options: ExploreOptions): Promise<Report> {
  refuseOptions(arguments, 1, 'explore')
  const settings = readOptions(options)
  const search = new Search(settings)
  const workload = await execute(settings, await prepare(settings))
  if (workload.thrown) throw workload.thrown.error

  const { faults, complete } = chooseFaults(settings, workload)
  let failed = await search.crashEverywhere(workload, 0, settings.maxImages / (faults.length > 0 ? 2 : 1), 0)
  let faultRuns = 0
  while (!failed && faultRuns < faults.length && !search.mustStop()) {
    const budget = (settings.maxImages - search.checks) / (faults.length - faultRuns)
    const fault = faults[faultRuns++]
    const run = await execute(settings, { ...workload.start, name: `${workload.start.name}/fault ${faultRuns}`, fault })
    // The crash points before the fault have been tried already, in the run that had no fault.
    const firstPoint = run.events.findIndex((event) => event.failed) + 1
    if (run.thrown && !reportsFault(run.thrown.error)) failed = run
    else failed = await search.crashEverywhere(run, 0, budget, firstPoint)
  }

  failed &&= await shrink(settings, failed)
  const failure = failed && (await describeFailure(settings, failed))
  const warnings: Warning[] = settings.warnings ? await findWarnings(settings, workload) : []
  if (settings.warnings && !failure) {
    // A turn of the event loop lets work that was not awaited touch the medium, and so be noticed.
    await setImmediate()
    const untested = findUntested(settings, workload, search)
    untested.forEach(emitUntested)
    warnings.unshift(...untested)
  }
  const { images, checks, points, stoppedBy } = search
  const { model, depth, seed } = settings
  const report: Report = {
    states: images.size,
    exhaustive: !failure && !stoppedBy && complete && points.sampled + points.skipped === 0,
    ...(failure && { failure }),
    warnings,
    checks,
    points,
    faultRuns,
    ...(stoppedBy && { stoppedBy }),
    model,
    depth,
    seed,
  }
  shownRuns.set(report, failed ?? search.example ?? workload)
  return report
}

function chooseFaults(settings: Settings, workload: Run): { faults: Fault[]; complete: boolean } {
  const all: Fault[] = []
  for (let after = 0; settings.faults && after < workload.faultOpportunities; after++) {
    for (const repeat of [false, true]) all.push({ after, code: 'EIO', repeat }, { after, code: 'ENOSPC', repeat })
  }
  if (typeof settings.faults === 'boolean' || settings.faults >= all.length) return { faults: all, complete: true }
  return { faults: new Random(`${settings.seed}/faults`).some(all, settings.faults), complete: false }
}
