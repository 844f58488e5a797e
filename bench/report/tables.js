// Markdown for the results of the scale and region suites.
import { PATTERNS } from '../region/patterns.js'
import { CACHE_BYTES } from '../store/engines.js'
import { gigabytes, mebibytes, table, tenths, times, whole } from './cells.js'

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

export function scaleCosts({ recovery, memory, snapshots }) {
  const opens = recovery.map(({ keyCount, keysPerCommit, bufferBytes, openMs, firstPutMs }) => [
    `${whole(keyCount)} keys`,
    whole(keysPerCommit),
    mebibytes(bufferBytes),
    whole(openMs),
    whole(firstPutMs),
  ])
  const peaks = memory.map(({ keyCount, loadBytes, smallLoadBytes, scanBytes, busyBytes, idleBytes }) => [
    `${whole(keyCount)} keys`,
    ...[CACHE_BYTES, loadBytes, smallLoadBytes, scanBytes, busyBytes, idleBytes].map(mebibytes),
  ])
  const cost = ({ pages, ms }) => `${ms.toFixed(1)} ms, ${pages} pages`
  const volumes = snapshots.map(({ size, create, revert }) => [`${mebibytes(size)} MiB`, cost(create), cost(revert)])
  return [
    table(['killed with a full log', 'keys in a commit', 'replayed, MiB', 'open, ms', 'first put, ms'], opens),
    table(
      [
        'memory, MiB',
        '`maxPlaintextBytes`',
        'added by the load',
        'with a small young generation',
        'by a full scan',
        'by puts and a scan',
        'left when idle',
      ],
      peaks,
    ),
    table(['volume', 'snapshot', 'revert'], volumes),
  ].join('\n\n')
}

export function rangeCosts({ ranges }) {
  const cases = { count: 'count all', countBuffered: 'count all, buffer full', clear: 'clear a tenth' }
  const rows = ranges.flatMap((result) =>
    Object.entries(cases).map(([name, label]) => {
      const { callMs, loopMs } = result[name]
      return [`${whole(result.keyCount)} keys, ${label}`, tenths(callMs), tenths(loopMs), times(loopMs / callMs)]
    }),
  )
  return table(['', 'the call, ms', 'a loop over the keys, ms', 'speed against the loop'], rows)
}

export function levelCosts({ level }) {
  const rows = level.map(({ way, ms, pauseMs }) => [way, whole(ms), whole(pauseMs)])
  const title = `${whole(level[0].count)} durable puts through Level`
  return table([title, 'in all, ms', 'longest pause of the event loop, ms'], rows)
}

export function regionRates({ patterns, workers }) {
  const rows = REGION_SIDES.map((side) => [side, ...PATTERNS.map((pattern) => gigabytes(patterns[pattern][4][side]))])
  const gains = Object.values(workers).map(({ one, two }) => two / one)
  const [low, high] = [Math.min(...gains), Math.max(...gains)].map((gain) => gain.toFixed(1))
  const cipherRate = gigabytes(patterns.read[64]['cipher alone'])
  return [
    table(['GB/s, 4 KB records', ...PATTERNS], rows),
    '',
    `The cipher alone, on pages in the processor's cache, runs at ${cipherRate} GB/s.`,
    `Two workers that share a pass of random records are ${low} to ${high} times as fast as one.`,
  ].join('\n')
}
