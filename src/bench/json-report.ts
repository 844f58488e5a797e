// fio's field names and units. What is not measured is left out, and what fio lacks is under `pageseal`.
import { entriesOf, type Entry, perSecond, sealOf, settingOf } from './entries.js'
import { createHistogram, type Histogram, percentile, summarize } from './histogram.js'
import type { Plan } from './plan.js'
import type { TaskResult } from './runner.js'
import type { Setting } from './sections.js'
import type { Tally } from './workload.js'

export function jsonReport(plan: Plan, results: readonly TaskResult[], version: string): object {
  const now = Date.now()
  return {
    'fio version': `pageseal-${version}`,
    timestamp: Math.floor(now / 1000),
    timestamp_ms: now,
    ...(plan.globals.length > 0 && { 'global options': written(plan.globals) }),
    jobs: entriesOf(results).map(job),
  }
}

/** Like fio, it leaves out the options that have no value. */
function written(settings: readonly Setting[]): object {
  return Object.fromEntries(settings.flatMap(({ key, value }) => (value === undefined ? [] : [[key, value]])))
}

function job(entry: Entry): object {
  const { options, group } = entry.members[0].task
  // fio gives a group the name of its first job and the options of its last.
  const { settings } = entry.members[entry.members.length - 1].task
  const { read, write, sync, runtimeMs, verified } = entry.measurement
  const { timed, untimedMs } = sealOf(entry)
  return {
    jobname: options.name,
    groupid: group,
    error: 0,
    desc: options.description,
    'job options': written(settings),
    read: direction(read, options.percentiles),
    write: direction(write, options.percentiles),
    // Scripts that add up the three directions expect this one.
    trim: direction({ operations: 0, bytes: 0, runtimeMs: 0, latencies: createHistogram() }, []),
    sync: { total_ios: sync.operations, lat_ns: latency(sync.latencies, options.percentiles) },
    job_runtime: Math.ceil(runtimeMs),
    pageseal: {
      mode: settingOf(entry, 'mode'),
      medium: settingOf(entry, 'medium'),
      engine: settingOf(entry, 'engine'),
      verified_ios: verified,
      seal_timed: timed,
      untimed_seal_ns: untimedMs === undefined ? null : Math.round(untimedMs * 1e6),
    },
  }
}

function direction(tally: Tally, percents: readonly number[]): object {
  const bytesPerSecond = Math.floor(perSecond(tally.bytes, tally))
  return {
    io_bytes: tally.bytes,
    io_kbytes: Math.floor(tally.bytes / 1024),
    bw_bytes: bytesPerSecond,
    bw: Math.floor(bytesPerSecond / 1024),
    iops: perSecond(tally.operations, tally),
    runtime: Math.ceil(tally.runtimeMs),
    total_ios: tally.operations,
    short_ios: 0,
    drop_ios: 0,
    // A synchronous call has no submission apart from its completion.
    slat_ns: latency(createHistogram()),
    clat_ns: latency(tally.latencies, percents),
    lat_ns: latency(tally.latencies),
  }
}

function latency(histogram: Histogram, percents?: readonly number[]): object {
  const { count, ...summary } = summarize(histogram)
  if (count === 0 || percents === undefined) return { ...summary, N: count }
  const pairs = percents.map((percent) => [percent.toFixed(6), percentile(histogram, percent)])
  return { ...summary, N: count, percentile: Object.fromEntries(pairs) }
}
