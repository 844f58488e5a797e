// Markdown for each suite's results. A figure that was not measured leaves an empty cell.
import { PATTERNS } from '../region/patterns.js'
import { ENCRYPTED_LMDB, OURS, PLAIN_LEVEL, PLAIN_LMDB, SQLITES, WITH_SNAPSHOTS } from '../store/engines.js'
import { UNYIELDING_GET } from '../store/suite.js'

const REGION_SIDES = [
  'sealed warm',
  'in-place warm',
  'sealed cold',
  'in-place cold',
  'bare mapping',
  'fio',
  'null cipher cold',
  'naive',
]

/** The engines behind each column of a store table. A column shows the best figure of its engines. */
const STORE_COLUMNS = {
  [OURS]: [OURS],
  'SQLite, encrypted': SQLITES,
  [ENCRYPTED_LMDB]: [ENCRYPTED_LMDB],
  [PLAIN_LMDB]: [PLAIN_LMDB],
  [PLAIN_LEVEL]: [PLAIN_LEVEL],
  [WITH_SNAPSHOTS]: [WITH_SNAPSHOTS],
}

/** The rows of the README's table, and the steps behind each. A row shows the lowest ratio of its steps. */
const HEADLINES = {
  load: ['load'],
  'random get': ['random get', UNYIELDING_GET],
  scan: ['scan'],
  'one durable put': ['one durable put'],
}

const table = (head, rows) =>
  [head, head.map((_, index) => (index ? '--:' : '---')), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n')
const whole = (value) => Math.round(value).toLocaleString('en-US')
const mebibytes = (bytes) => whole(bytes / 2 ** 20)
const gigabytes = (bytes) => (bytes / 1e9).toFixed(2)
const thousands = (rate) => (rate >= 100_000 ? whole(rate / 1000) : (rate / 1000).toFixed(1))
const times = (ratio) => `${ratio.toFixed(1)}×`
const cell = (value, format) => (Number.isFinite(value) ? format(value) : '')
const isSize = (step) => step === 'file' || step === 'memory'

/** The highest rate or the lowest size that any of `engines` had in a step. NaN if none of them ran it. */
function best(steps, step, engines) {
  const figures = engines.flatMap((engine) => steps[step]?.[engine] ?? [])
  if (figures.length === 0) return NaN
  return isSize(step) ? Math.min(...figures) : Math.max(...figures)
}

function storeTable(keyCount, steps) {
  const columns = Object.entries(STORE_COLUMNS).filter(([, engines]) => engines.some((name) => name in steps.load))
  const rows = Object.keys(steps).map((step) => {
    const [label, format] = isSize(step) ? [`${step}, MiB`, mebibytes] : [step, thousands]
    return [label, ...columns.map(([, engines]) => cell(best(steps, step, engines), format))]
  })
  return table([`${whole(keyCount)} keys`, ...columns.map(([heading]) => heading)], rows)
}

export function storeRates(byKeyCount) {
  const tables = Object.entries(byKeyCount).map(([keyCount, steps]) => storeTable(keyCount, steps))
  return tables.join('\n\n')
}

export function storeRatios(byKeyCount) {
  const rows = Object.entries({
    'best encrypted peer': [...SQLITES, ENCRYPTED_LMDB],
    'unencrypted lmdb': [PLAIN_LMDB],
  }).flatMap(([peer, engines]) =>
    Object.entries(byKeyCount).map(([keyCount, steps]) => {
      const cells = Object.values(HEADLINES).map((names) => cell(lowestRatio(steps, names, engines), times))
      return [`${peer}, ${whole(keyCount)} keys`, ...cells]
    }),
  )
  return table(["Pageseal's speed against", ...Object.keys(HEADLINES)], rows)
}

function lowestRatio(steps, names, engines) {
  const ratios = names.map((step) => best(steps, step, [OURS]) / best(steps, step, engines))
  return Math.min(...ratios.filter(Number.isFinite))
}

export function scaleCosts({ recovery, snapshots }) {
  const stores = recovery.map(({ keyCount, openMs, firstPutMs, scanBytes }) => [
    `${whole(keyCount)} keys`,
    whole(openMs),
    whole(firstPutMs),
    mebibytes(scanBytes),
  ])
  const cost = ({ pages, ms }) => `${ms.toFixed(1)} ms, ${pages} pages`
  const volumes = snapshots.map(({ size, create, revert }) => [`${mebibytes(size)} MiB`, cost(create), cost(revert)])
  return [
    table(['store', 'open after a kill, ms', 'first put, ms', 'memory added by a full scan, MiB'], stores),
    table(['volume', 'snapshot', 'revert'], volumes),
  ].join('\n\n')
}

export function regionRates({ patterns, workers }) {
  const rows = REGION_SIDES.map((side) => [side, ...PATTERNS.map((pattern) => gigabytes(patterns[pattern][4][side]))])
  const gains = Object.values(workers).map(({ one, two }) => two / one)
  const [low, high] = [Math.min(...gains), Math.max(...gains)].map((gain) => gain.toFixed(1))
  return [
    table(['GB/s, 4 KB records', ...PATTERNS], rows),
    '',
    `The cipher alone, on pages in the processor's cache, runs at ${gigabytes(patterns.read[64]['cipher alone'])} GB/s.`,
    `Two workers that share a pass of random records are ${low} to ${high} times as fast as one.`,
  ].join('\n')
}
