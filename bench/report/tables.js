import { PATTERNS, RECORDS_KB } from '../region/patterns.js'
import { ENCRYPTED_PEERS, OURS, PLAIN_LMDB } from '../store/engines.js'

export const REGION_SIDES = [
  'fio',
  'bare mapping',
  'sealed warm',
  'in-place warm',
  'sealed cold',
  'in-place cold',
  'null cipher cold',
  'naive',
]

const table = (head, rows) =>
  [head, head.map((_, index) => (index ? '--:' : '---')), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n')
const whole = (value) => Math.round(value).toLocaleString('en-US')
const mebibytes = (bytes) => whole(bytes / 2 ** 20)
const gigabytes = (bytes) => (bytes / 1e9).toFixed(2)
const thousands = (rate) => (rate >= 100_000 ? whole(rate / 1000) : (rate / 1000).toFixed(1))
// Rounded down, so that a miss never reads as the target.
const ratio = (value) => (Math.floor(value * 100) / 100).toFixed(2)

/** The range of some ratios, in bold where the lowest falls short. */
function verdict(ratios, target) {
  const [low, high] = [Math.min(...ratios), Math.max(...ratios)].map(ratio)
  const range = low === high ? low : `${low} to ${high}`
  return low >= target ? range : `**${range}, missed**`
}

/** `rows` are a label, a target, its yardstick, and a function from one Node's results to ratios. */
function targets(byNode, rows) {
  const head = ['case', 'target', ...Object.keys(byNode).map((major) => `Node ${major}`)]
  const cells = (target, ratiosOf) => Object.values(byNode).map((results) => verdict(ratiosOf(results), target))
  return table(
    head,
    rows.map(([label, target, yardstick, ratiosOf]) => [label, `${target} × ${yardstick}`, ...cells(target, ratiosOf)]),
  )
}

const perNode = (byNode, render) =>
  Object.entries(byNode)
    .map(([major, results]) => render(results, major))
    .join('\n\n')

export function regionTargets(byNode) {
  const against = (side, yardstick, patterns, sizes) => (results) =>
    patterns
      .flatMap((pattern) => sizes.map((kb) => results.patterns[pattern][kb]))
      .map((cell) => cell[side] / cell[yardstick])
  const [reads, writes] = ['read', 'write'].map((kind) => PATTERNS.filter((pattern) => pattern.endsWith(kind)))
  const scaling = (name) => [
    `two workers, ${name}`,
    1.7,
    'one',
    ({ workers }) => [workers[name].two / workers[name].one],
  ]
  return targets(byNode, [
    ['warm, 4 to 64 KB, sealed', 0.9, 'bare mapping', against('sealed warm', 'bare mapping', PATTERNS, [4, 16, 64])],
    [
      'warm, 4 to 64 KB, in-place',
      0.9,
      'bare mapping',
      against('in-place warm', 'bare mapping', PATTERNS, [4, 16, 64]),
    ],
    ['cold 4 KB reads, sealed', 0.95, 'fio', against('sealed cold', 'fio', reads, [4])],
    ['cold 4 KB writes, sealed', 0.7, 'fio', against('sealed cold', 'fio', writes, [4])],
    ['cold 4 KB, in-place', 0.5, 'fio', against('in-place cold', 'fio', PATTERNS, [4])],
    ['cold 64 KB reads, sealed', 0.75, 'cipher alone', against('sealed cold', 'cipher alone', reads, [64])],
    ...Object.keys(Object.values(byNode)[0].workers).map(scaling),
  ])
}

export const regionRates = (byNode) =>
  perNode(byNode, ({ patterns }, major) => {
    const row = (pattern, kb) => [
      `${pattern}, ${kb} KB`,
      ...REGION_SIDES.map((side) => gigabytes(patterns[pattern][kb][side])),
    ]
    const rows = PATTERNS.flatMap((pattern) => RECORDS_KB.map((kb) => row(pattern, kb)))
    const cipher = `The cipher alone, on pages in the processor's cache: ${gigabytes(patterns.read[64]['cipher alone'])} GB/s.`
    return `${table([`Node ${major}, GB/s`, ...REGION_SIDES], rows)}\n\n${cipher}`
  })

export function storeTargets(byNode) {
  const best = (cell) => Math.max(...ENCRYPTED_PEERS.map((name) => cell[name] ?? 0))
  const rows = Object.keys(Object.values(byNode)[0]).flatMap((keys) => {
    const row = (step, target, yardstick = 'best encrypted peer', of = best) => {
      return [
        `${step}, ${whole(keys)} keys`,
        target,
        yardstick,
        (results) => [results[keys][step][OURS] / of(results[keys][step])],
      ]
    }
    const plain = row('random get', 1, 'unencrypted lmdb', (cell) => cell[PLAIN_LMDB])
    return [row('load', 2), row('random get', 2), plain, row('scan', 2), row('one durable put', 1)]
  })
  return targets(byNode, rows)
}

export const storeRates = (byNode) =>
  perNode(byNode, (sizes, major) => {
    const tables = Object.entries(sizes).map(([keys, results]) => {
      const names = Object.keys(results.load)
      const rows = Object.entries(results).map(([step, cell]) => {
        const [label, format] = ['file', 'memory'].includes(step) ? [`${step}, MiB`, mebibytes] : [step, thousands]
        return [label, ...names.map((name) => (name in cell ? format(cell[name]) : ''))]
      })
      return table([`Node ${major}, ${whole(keys)} keys, thousands a second`, ...names], rows)
    })
    return tables.join('\n\n')
  })

export function scale(byNode) {
  const rows = (part, row) =>
    Object.entries(byNode).flatMap(([major, results]) => results[part].map((entry) => row(entry, major)))
  const recovery = rows('recovery', ({ keyCount, openMs, firstPutMs, scanBytes }, major) => {
    return [`Node ${major}, ${whole(keyCount)} keys`, openMs.toFixed(1), firstPutMs.toFixed(1), mebibytes(scanBytes)]
  })
  const snapshots = rows('snapshots', ({ size, create, revert }, major) => {
    return [
      `Node ${major}, ${mebibytes(size)} MiB`,
      create.pages,
      create.ms.toFixed(1),
      revert.pages,
      revert.ms.toFixed(1),
    ]
  })
  return [
    table(['store', 'open after a kill, ms', 'first put, ms', 'memory added by a full scan, MiB'], recovery),
    table(['volume', 'snapshot, pages', 'ms', 'revert, pages', 'ms'], snapshots),
  ].join('\n\n')
}
