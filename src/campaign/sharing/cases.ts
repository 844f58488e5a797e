// A theme draws rounds. Each round has a kill and some work, after which the writer that was killed comes back.
import { Random } from '../../crash/simulation/random.js'
import { type Case, MODELS, several } from '../case.js'
import {
  bulk,
  clearOf,
  commitOf,
  commits,
  DROP_BULK,
  edit,
  expiring,
  group,
  history,
  longEdit,
  longPuts,
  mostlyBrief,
  put,
  puts,
} from '../store/draw.js'
import type { Change, Group } from '../store/script.js'
import type { Call, Kill, Seat, SharingScript, Step } from './script.js'
import { sharingTrial } from './trial.js'

interface Theme {
  readonly images: number
  /** How many runs of the workload get an I/O fault. */
  readonly faults: number
  draw(random: Random): Partial<SharingScript> & Pick<SharingScript, 'steps'>
}

const TICK: Step = { kind: 'tick' }
const ITERATE: Step = { kind: 'iterate' }
/** The smallest cache. Its write buffers are full after a few commits. */
const FEW_FRAMES = 32

const seat = (random: Random): Seat => random.pick([0, 1] as const)
const otherThan = (by: Seat): Seat => (by === 0 ? 1 : 0)
const anyone = (random: Random, change: Change | Group): Call => ({ ...change, by: seat(random) })
const both = (random: Random, kind: 'open' | 'close'): Step[] =>
  random.some([0, 1] as const, 2).map((by) => ({ kind, by }))

/** Each commit starts with a put, so that it has something to sync. */
const light = (random: Random): Change => commitOf(put(random), ...several(random.below(3), () => edit(random)))
const heavy = (random: Random): Change => commitOf(put(random, 3000 + random.below(9000)), edit(random))

/** At one of the first `among` operations of its kind. */
function kill(random: Random, at: Kill['at'], among: number = 1): Kill {
  return { kind: 'kill', at, after: random.below(among), part: random.chance(0.5) ? 0 : random.below(100) / 100 }
}

/** A commit of any kind by either writer, and now and then something else. */
function work(random: Random, draw: (random: Random) => Change): Step[] {
  const commit = anyone(random, random.chance(0.2) ? group(random) : draw(random))
  const overtaking = random.chance(0.2) ? history(random, false) : draw(random)
  const others: Step[] = [{ kind: 'overtake', change: overtaking }, { kind: 'flush', by: seat(random) }, TICK, ITERATE]
  return random.chance(0.4) ? [random.pick([others[0], ...others]), commit] : [commit]
}

/** Both writers are there at the start of each round. */
function rounds(
  random: Random,
  places: readonly Kill['at'][],
  count: number,
  draw: (at: Kill['at']) => Step[],
): Step[] {
  const steps = random.some(places, count).flatMap((at) => [...both(random, 'open'), ...draw(at)])
  return [...steps, { kind: 'verify', by: seat(random) }]
}

const ROOT_PLACES = ['root', 'sync after root', 'second root'] as const

function appends(random: Random): ReturnType<Theme['draw']> {
  const places = ['append', 'sync after append', 'sync after append', 'rewrite'] as const
  const round = (at: Kill['at']): Step[] => [kill(random, at, 2), ...several(4, () => work(random, light)).flat()]
  return { steps: rounds(random, places, 3, round) }
}

function merges(random: Random): ReturnType<Theme['draw']> {
  const round = (at: Kill['at']): Step[] => [
    kill(random, at, at === 'pages' ? 6 : 2),
    ...several(10, () => work(random, heavy)).flat(),
  ]
  return {
    subject: random.chance(0.25) ? 'volume' : 'store',
    plaintextPages: random.pick([FEW_FRAMES, 2 * FEW_FRAMES]),
    steps: rounds(random, ['pages', 'sync after pages', ...ROOT_PLACES], 4, round),
  }
}

function roots(random: Random): ReturnType<Theme['draw']> {
  const rooted = (): Change =>
    random.pick([{ kind: 'lock' }, commitOf(bulk(20 + random.below(10))), history(random, true)])
  const round = (at: Kill['at']): Step[] => [
    kill(random, at),
    ...several(2, () => [...work(random, light), anyone(random, rooted())]).flat(),
  ]
  return { plaintextPages: FEW_FRAMES, steps: rounds(random, ROOT_PLACES, 3, round) }
}

function growth(random: Random): ReturnType<Theme['draw']> {
  const places = [
    'sync after resize',
    'growth',
    'sync after growth',
    'second growth',
    'sync after second growth',
  ] as const
  let pages = 30
  const round = (at: Kill['at']): Step[] => {
    pages += 50
    const next = random.pick([[anyone(random, commitOf(bulk(pages)))], work(random, heavy), both(random, 'close')])
    return [kill(random, at), anyone(random, commitOf(bulk(pages))), ...next]
  }
  return { plaintextPages: FEW_FRAMES, readEvery: 20 + random.below(20), steps: rounds(random, places, 2, round) }
}

function compaction(random: Random): ReturnType<Theme['draw']> {
  const places = ['any', 'shrink', 'sync after shrink', 'second shrink', 'sync after second shrink'] as const
  const compact = (by: Seat): Step => {
    const meanwhile = several(random.below(3), (): Call => ({ ...light(random), by: otherThan(by) }))
    return { kind: 'compact', by, meanwhile }
  }
  const round = (at: Kill['at']): Step[] => [
    ...work(random, light),
    // Idle handles let go of their pins, which would keep the file from shrinking.
    TICK,
    kill(random, at, at === 'any' ? 40 : 1),
    compact(seat(random)),
    ...random.pick([work(random, heavy), [anyone(random, commitOf(bulk(60)))], [compact(seat(random))]]),
  ]
  return { prelude: [commitOf(bulk(100)), ...commits(random, 2), DROP_BULK], steps: rounds(random, places, 1, round) }
}

function keys(random: Random): ReturnType<Theme['draw']> {
  const steps = (['add-key', 'add-key', 'remove-key', 'change-key'] as const).flatMap((kind): Step[] => [
    ...both(random, 'open'),
    ...work(random, light),
    kill(random, random.pick(['header', 'sync after header'] as const), 7),
    { kind, by: seat(random) },
  ])
  return { steps: [...steps, ...work(random, light)] }
}

function opens(random: Random): ReturnType<Theme['draw']> {
  const round = (): Step[] => [
    kill(random, 'any', 18),
    ...both(random, 'open'),
    ...several(2, () => work(random, light)).flat(),
    kill(random, 'any', 18),
    ...both(random, 'close'),
  ]
  return {
    origin: random.chance(0.2) ? 'nothing' : 'file',
    killed: random.chance(0.5),
    steps: several(3, round).flat(),
  }
}

function ranges(random: Random): ReturnType<Theme['draw']> {
  const long = (): Change => commitOf(put(random), longEdit(random))
  const round = (at: Kill['at']): Step[] => [
    anyone(random, commitOf(...puts('', 340, 20))),
    anyone(random, commitOf(clearOf('', random.below(10), 10))),
    ITERATE,
    kill(random, at),
    anyone(random, commitOf(clearOf('', 20 + random.below(10), 300))),
    ...several(2, () => work(random, long)).flat(),
  ]
  const steps = rounds(random, ['pages', 'append', ...ROOT_PLACES], 2, round)
  return { prelude: [commitOf(...longPuts())], readEvery: 20 + random.below(20), steps }
}

/** Either writer makes the first expiring put, or finds entries that expired before it came. */
function expiry(random: Random): ReturnType<Theme['draw']> {
  const mixed = (): Change => commitOf(expiring(random, put(random), ['brief', 'lasting']))
  const round = (at: Kill['at']): Step[] => {
    const steps: Step[] = [anyone(random, mixed()), { kind: 'purge' }, ...work(random, mixed)]
    return steps.toSpliced(random.below(2), 0, kill(random, at))
  }
  const steps = [TICK, ...rounds(random, ['pages', 'append', ...ROOT_PLACES], 3, round)]
  return random.chance(0.5) ? { steps } : { prelude: [mostlyBrief(random, 8)], steps }
}

function soleWriter(random: Random): ReturnType<Theme['draw']> {
  return { ...random.pick([appends, merges, roots, growth, compaction, opens])(random), writersShare: false }
}

const THEMES: Record<string, Theme> = {
  appends: { images: 600, faults: 16, draw: appends },
  merges: { images: 600, faults: 12, draw: merges },
  roots: { images: 500, faults: 12, draw: roots },
  growth: { images: 300, faults: 8, draw: growth },
  compaction: { images: 400, faults: 8, draw: compaction },
  keys: { images: 200, faults: 6, draw: keys },
  opens: { images: 400, faults: 12, draw: opens },
  ranges: { images: 300, faults: 8, draw: ranges },
  expiry: { images: 400, faults: 12, draw: expiry },
  'sole-writer': { images: 400, faults: 12, draw: soleWriter },
}

function drawScript(theme: Theme, random: Random): SharingScript {
  const afterwards = [...both(random, 'open'), ...several(random.below(3), () => anyone(random, light(random)))]
  return {
    subject: 'store',
    origin: 'file',
    plaintextPages: 256,
    prelude: [commitOf(...several(8, () => put(random)))],
    killed: false,
    lazy: [random.chance(0.4), random.chance(0.4)],
    writersShare: true,
    readEvery: random.pick([1, 3, 7, 50]),
    afterwards: random.chance(0.5) ? afterwards : undefined,
    ...theme.draw(random),
  }
}

export const SHARING_CASES: readonly Case[] = Object.entries(THEMES).flatMap(([name, theme]) =>
  Object.entries(MODELS).map(([word, model]): Case => ({
    name: `sharing/${name}/${word}`,
    images: theme.images,
    build: (seed, reach) =>
      sharingTrial(
        drawScript(theme, new Random(`${seed}/script`)),
        { ...model, depth: 2, faults: theme.faults },
        reach,
      ),
  })),
)
