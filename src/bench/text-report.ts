import { quote } from '../base/arguments.js'
import { plural } from '../base/words.js'
import { addTallies, entriesOf, type Entry, perSecond, sealOf, settingOf } from './entries.js'
import { type Histogram, percentile, summarize } from './histogram.js'
import type { TaskResult } from './runner.js'
import type { Tally } from './workload.js'

const DIRECTIONS = ['read', 'write'] as const
const PERCENTILES_PER_LINE = 6

export function textReport(results: readonly TaskResult[]): string[] {
  const entries = entriesOf(results)
  const groups = [...new Set(results.map(({ task }) => task.group))]
  const blocks = groups.flatMap((group) => {
    const own = entries.filter(({ members }) => members[0].task.group === group)
    return [...own.map(entryLines), ...(own.length > 1 ? [totalLines(group, own)] : [])]
  })
  return blocks.flatMap((lines) => ['', ...lines]).slice(1)
}

function entryLines(entry: Entry): string[] {
  const { members, measurement } = entry
  const { options, group } = members[0].task
  const { sync, verified } = measurement
  const workloads = new Set(members.map(({ task }) => `rw=${task.options.rw} bs=${task.options.blockBytes}`))
  const threads = plural(members.length, 'thread')
  const setting = (['mode', 'medium', 'engine'] as const).map((key) => `${key}=${settingOf(entry, key)}`)
  const lines = [
    `${quote(options.name)} (group ${group}, ${threads}): ${[...workloads].join(', ')} ${setting.join(' ')}`,
  ]
  if (options.description !== undefined) lines.push(`  ${quote(options.description)}`)
  for (const direction of DIRECTIONS) {
    const tally = measurement[direction]
    if (tally.operations > 0)
      lines.push(rateLine(direction, tally), ...latencyLines(tally.latencies, options.percentiles))
  }
  if (sync.operations > 0)
    lines.push(`  fsync: count=${sync.operations}`, ...latencyLines(sync.latencies, options.percentiles))
  if (verified > 0) lines.push(`  verify: blocks=${verified}, all correct`)
  return [...lines, `  final seal: ${sealText(entry)}`]
}

function sealText(entry: Entry): string {
  const { timed, untimedMs } = sealOf(entry)
  if (timed) return 'inside the timing'
  if (untimedMs === undefined) return 'none, since the next job has invalidate=0'
  return `${duration(untimedMs * 1e6)}, outside the timing (end_seal=1 puts it inside)`
}

function totalLines(group: number, entries: readonly Entry[]): string[] {
  const rates = DIRECTIONS.flatMap((direction) => {
    const total = entries.map(({ measurement }) => measurement[direction]).reduce(addTallies)
    return total.operations > 0 ? [rateLine(direction, total)] : []
  })
  return [`Group ${group}, all threads:`, ...rates]
}

function rateLine(direction: string, tally: Tally): string {
  const iops = scaled(perSecond(tally.operations, tally), 1000, ['', 'k', 'M'])
  const bandwidth = perSecond(tally.bytes, tally)
  const decimal = scaled(bandwidth, 1000, ['B', 'kB', 'MB', 'GB'])
  const amount = `${bytes(tally.bytes)} in ${duration(tally.runtimeMs * 1e6)}`
  return `  ${direction}: IOPS=${iops}, BW=${bytes(bandwidth)}/s (${decimal}/s), ${amount}`
}

function latencyLines(histogram: Histogram, percents: readonly number[]): string[] {
  const { count, ...summary } = summarize(histogram)
  if (count === 0) return []
  const figures = Object.entries(summary).map(([name, ns]) => `${name}=${duration(ns)}`)
  const lines = [`    latency: ${figures.join(', ')}`]
  const cells = percents.map((percent) => `p${percent}=${duration(percentile(histogram, percent))}`.padEnd(14))
  while (cells.length > 0) lines.push(`    ${cells.splice(0, PERCENTILES_PER_LINE).join(' ').trimEnd()}`)
  return lines
}

function bytes(count: number): string {
  return scaled(count, 1024, ['B', 'KiB', 'MiB', 'GiB', 'TiB'])
}

function duration(ns: number): string {
  return scaled(ns, 1000, ['ns', 'us', 'ms', 's'])
}

/** To three digits, or four from 1000. */
function scaled(value: number, base: number, units: readonly string[]): string {
  let power = 0
  for (; value >= base && power < units.length - 1; power++) value /= base
  return `${value >= 100 ? Math.round(value) : Number(value.toPrecision(3))}${units[power]}`
}
