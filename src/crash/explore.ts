import { setImmediate } from 'node:timers/promises'
import { refuseOptions } from '../base/arguments.js'
import { describeFailure, type Failure } from './failure.js'
import { type ExploreOptions, readOptions, type Settings } from './options.js'
import { execute, prepare, type Run } from './search/run.js'
import { Search } from './search/search.js'
import { shrink } from './search/shrink.js'
import { type Fault, reportsFault } from './simulation/faults.js'
import { Random } from './simulation/random.js'
import type { CrashModel } from './states/models.js'
import { emitUntested, findUntested } from './untested.js'
import { findWarnings, type Warning } from './warnings.js'

export interface Report {
  /** Distinct images that were checked. */
  states: number
  /** Whether every image that the model allows was checked, at every point and depth, with every fault asked for. */
  exhaustive: boolean
  /** The first failure, with as little lost as still shows it. The search ends there. */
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

/** The run that `renderReport` draws. It is kept beside the report, which stays small enough to print. */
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
    // The points before the fault are those of the run without it.
    const firstPoint = run.events.findIndex((event) => event.failed) + 1
    if (run.thrown && !reportsFault(run.thrown.error)) failed = run
    else failed = await search.crashEverywhere(run, 0, budget, firstPoint)
  }

  failed &&= await shrink(settings, failed)
  const failure = failed && (await describeFailure(settings, failed))
  const warnings: Warning[] = settings.warnings ? await findWarnings(settings, workload) : []
  if (settings.warnings && !failure) {
    // Work that was not awaited gets a turn in which to show itself.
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
  shownRuns.set(report, failed ?? search.specimen ?? workload)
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
