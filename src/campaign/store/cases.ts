// A theme is one kind of workload. It draws a script from a seed, and runs under every model.
import { Random } from '../../crash/simulation/random.js'
import { type Case, MODELS, several } from '../case.js'
import {
  bulk,
  clearOf,
  commit,
  commitOf,
  commits,
  deletesOf,
  DROP_BULK,
  edit,
  expiring,
  group,
  history,
  LARGE,
  longEdit,
  longPuts,
  mostlyBrief,
  put,
  puts,
} from './draw.js'
import type { Change, Edit, Script, Step } from './script.js'
import { type Search, storeTrial } from './trial.js'

interface Theme {
  readonly images: number
  /** How many runs of the workload get an I/O fault. */
  readonly faults?: number
  /** Whether it has one more case, in which the handle is lazy and both crashes are kills. */
  readonly kills?: true
  draw(random: Random): Partial<Script> & Pick<Script, 'steps'>
}

const [FLUSH, TICK, REOPEN, LOCK, GROW, RESET] = (['flush', 'tick', 'reopen', 'lock', 'grow', 'reset'] as const).map(
  (kind) => ({ kind }),
) as [Step, Step, Step, Change, Change, Change]
const SNAPSHOT: Change = { kind: 'snapshot', name: 'first' }
const FORGET: Change = { kind: 'forget', name: 'first' }

const onePut = (random: Random): Change => commitOf(put(random))

/** Leaves pages in use at the end of a file that is mostly free. */
const sparse = (random: Random): Step[] => [commitOf(bulk(100)), ...commits(random, 2), DROP_BULK, SNAPSHOT]

/** The smallest cache. Its write buffers are full after a few commits, and its log is a few segments. */
const FEW_FRAMES = 32

const busy = (random: Random): Step => ({ kind: 'busy', by: onePut(random) })

function overtaken(random: Random, late: boolean): Step[] {
  const by = random.pick([LOCK, SNAPSHOT, LARGE, onePut(random), group(random)])
  return [onePut(random), onePut(random), { kind: 'overtake', late, by }]
}

/** A fault cannot be put off along with its sync, so `late` is for the themes that inject none. */
function groups(random: Random, late: boolean): Step[] {
  const overtakers = [onePut(random), group(random), random.pick([LOCK, SNAPSHOT])]
  const overtakes = overtakers.map((by): Step => ({ kind: 'overtake', group: group(random), late, by }))
  return [group(random), ...random.some(overtakes, overtakes.length), commit(random)]
}

/** A commit of a few pages, which is a good part of a segment. */
const heavy = (random: Random): Change => commitOf(put(random, 3000 + random.below(9000)), edit(random))

function ring(random: Random): ReturnType<Theme['draw']> {
  const steps = several(40, () => (random.chance(0.15) ? group(random) : heavy(random)))
  return {
    lazy: random.chance(0.3),
    plaintextPages: 2 * FEW_FRAMES,
    steps,
    afterwards: several(random.below(3), () => heavy(random)),
  }
}

/** A clear is a step of a merge by itself, and so are the puts to a collection that has several hundred. */
function merging(random: Random): ReturnType<Theme['draw']> {
  const clear = (): Edit => ({ kind: 'clear', collection: random.pick(['', 'a', 'b']) })
  const refill = (): Change => commitOf(clear(), put(random, 3000 + random.below(6000)), put(random), put(random))
  const many = (): Change => commitOf(...puts('', 520, 20), put(random), put(random))
  const steps: Step[] = random.chance(0.5)
    ? several(24, refill)
    : several(3, () => [many(), ...several(5, () => heavy(random))]).flat()
  const afterwards = several(random.below(3), refill)
  return { lazy: random.chance(0.3), plaintextPages: FEW_FRAMES, steps: [...steps, TICK], afterwards }
}

function savepoints(random: Random): ReturnType<Theme['draw']> {
  const tooMany = (): Edit[] => puts(random.pick(['', 'a']), 24, 3000, random.below(24))
  const inside = (kind: 'nested' | 'rollback', ...edits: Edit[]): Edit => ({ kind, edits })
  const changes: Change[] = [
    commitOf(edit(random), inside('nested', edit(random), inside('rollback', ...tooMany()), put(random)), edit(random)),
    commitOf(put(random), inside('rollback', edit(random), inside('nested', ...tooMany())), edit(random)),
    commitOf(edit(random), inside('nested', ...tooMany(), inside('rollback', put(random))), edit(random)),
    { kind: 'abort', edits: [put(random), inside('nested', ...tooMany())] },
  ]
  const steps = random.some(changes, 3).flatMap((change) => [commit(random), change])
  return { lazy: random.chance(0.3), plaintextPages: FEW_FRAMES, steps }
}

/** A value of just over half a page takes a whole one, so its merge needs more room than its record was promised. */
function leftovers(random: Random): ReturnType<Theme['draw']> {
  const exhaust: Step = { kind: 'exhaust', length: 2100 + random.below(400) }
  const steps: Step[] = [{ kind: 'fill-disk' }, exhaust, commit(random), { kind: 'free-disk' }, commit(random)]
  return { lazy: random.chance(0.3), plaintextPages: random.pick([FEW_FRAMES, 256]), steps }
}

function repacking(random: Random): ReturnType<Theme['draw']> {
  const all = puts('', 120, 400)
  // A merge packs the neighbouring leaves that it changes, so each of these thins out only leaves that lie apart.
  const thinned = (turn: number): Change => commitOf(...deletesOf(all.filter((_, key) => (key + 9 * turn) % 27 < 4)))
  const prelude: Step[] = [commitOf(...all), ...[0, 1, 2].flatMap((turn) => [REOPEN, thinned(turn)])]
  const meanwhile = [onePut(random), commitOf(...deletesOf(random.some(all, 2)))]
  return {
    lazy: random.chance(0.3),
    prelude: random.chance(0.3) ? [...prelude, SNAPSHOT] : prelude,
    steps: [onePut(random), { kind: 'repack', meanwhile }, commit(random)],
  }
}

/** A root, such as that of `LOCK`, merges the log first. */
function longKeys(random: Random): ReturnType<Theme['draw']> {
  const change = (): Change => commitOf(...several(1 + random.below(3), () => longEdit(random)))
  return {
    lazy: random.chance(0.3),
    plaintextPages: random.pick([FEW_FRAMES, 256]),
    steps: [commitOf(...longPuts()), random.pick([LOCK, SNAPSHOT]), ...several(4, change), REOPEN, change()],
    afterwards: several(random.below(2), change),
  }
}

/** A clear of a few keys is logged, and one of several hundred changes pages. Some of those keys refer to others. */
function rangeClears(random: Random): ReturnType<Theme['draw']> {
  const few = (): Edit => clearOf('', random.below(10), 5 + random.below(10))
  const many = clearOf('', 30 + random.below(20), 340)
  const changes: Change[] = [commitOf(few()), commitOf(many), { kind: 'abort', edits: [put(random), many] }]
  const filling: Change[] = [commitOf(...puts('', 400, 40), ...puts('', 3, 6000, 200)), SNAPSHOT]
  const steps: Step[] = [...random.some(changes, 3), commitOf(put(random), few(), clearOf('', 300, 99)), commit(random)]
  return {
    lazy: random.chance(0.3),
    plaintextPages: random.pick([FEW_FRAMES, 256]),
    prelude: filling.slice(0, 1 + random.below(2)),
    steps: random.chance(0.3) ? [{ kind: 'fill-disk' }, ...steps, { kind: 'free-disk' }] : steps,
  }
}

/** The first expiring put also changes the rules. It is rolled back before it is made. */
function expiry(random: Random): ReturnType<Theme['draw']> {
  const lasting = (): Edit => ({ kind: 'put', collection: '', key: random.below(8), length: 1500, life: 'lasting' })
  const mixed = (): Change => commitOf(...several(3, () => expiring(random, edit(random), ['brief', 'lasting'])))
  const undone = random.pick<Change>([
    { kind: 'abort', edits: [lasting()] },
    commitOf(put(random), { kind: 'rollback', edits: [lasting()] }),
  ])
  const steps = [undone, commitOf(lasting()), commitOf(lasting()), mixed(), TICK, mixed(), REOPEN, mixed()]
  return {
    lazy: random.chance(0.3),
    steps: random.chance(0.3) ? [{ kind: 'fill-disk' }, ...steps, { kind: 'free-disk' }] : steps,
    afterwards: several(random.below(2), mixed),
  }
}

/** Entries expire before the handle has put anything. The puts go to another collection, so no merge meets them. */
function purging(random: Random, isFull: boolean): ReturnType<Theme['draw']> {
  const elsewhere = (count: number, length: number): Change => commitOf(...puts('b', count, length))
  const purge = random.pick<Step>([
    { kind: 'purge', by: 'the timer', steps: [elsewhere(1, 20), TICK] },
    { kind: 'purge', by: 'puts', steps: several(5, () => elsewhere(4, 6000)) },
    { kind: 'purge', by: 'compact', steps: [{ kind: 'repack', meanwhile: [elsewhere(1, 20)] }] },
  ])
  // A snapshot keeps the old leaves, so purging needs more room than it frees. Over a hundred take several steps.
  const prelude = [mostlyBrief(random, random.pick([12, 12, 110])), ...(isFull || random.chance(0.3) ? [SNAPSHOT] : [])]
  return {
    lazy: random.chance(0.3),
    plaintextPages: random.pick([FEW_FRAMES, 256]),
    prelude,
    steps: isFull ? [TICK, { kind: 'fill-disk' }, purge, { kind: 'free-disk' }, onePut(random)] : [TICK, purge],
    afterwards: random.chance(0.5) ? [elsewhere(1, 20), TICK] : [],
  }
}

function crashedBase(random: Random): ReturnType<Theme['draw']> {
  return {
    ...overlay(random),
    origin: random.pick(['overlay', 'new-overlay'] as const),
    prelude: [commitOf(...several(5, () => put(random))), REOPEN, onePut(random), ...commits(random, 2)],
    killed: true,
  }
}

function historySteps(random: Random, movable: boolean): Step[] {
  const last: Change[] = [{ kind: 'revert', name: 'first' }, FORGET]
  const move: Change[] = movable ? [{ kind: 'move', collection: 'a' }] : []
  return [SNAPSHOT, ...move, LOCK, ...several(3, () => [commit(random), history(random, movable)]).flat(), ...last]
}

function copies(random: Random): ReturnType<Theme['draw']> {
  const prelude: Step[] = [...commits(random, 3), SNAPSHOT, { kind: 'move', collection: 'a' }, commit(random)]
  return { origin: random.pick(['backup', 'salvage'] as const), prelude, killed: random.chance(0.5), steps: [] }
}

function rotation(random: Random): ReturnType<Theme['draw']> {
  // A small file is rotated in one batch, so half of the trials make it larger first.
  const prelude = [...commits(random, 2), SNAPSHOT, ...(random.chance(0.5) ? [LARGE, DROP_BULK] : [])]
  const steps: Step[] = [
    commit(random),
    onePut(random),
    { kind: 'rotate', meanwhile: commits(random, 4) },
    commit(random),
  ]
  return { lazy: random.chance(0.3), prelude, killed: random.chance(0.3), steps }
}

function overlay(random: Random): ReturnType<Theme['draw']> {
  return { origin: 'overlay', steps: [...commits(random, 2), RESET, commit(random), REOPEN, RESET] }
}

const merge = (random: Random): Step => ({ kind: 'merge', edits: [put(random), ...several(3, () => edit(random))] })

const THEMES: Record<string, Theme> = {
  'store/creation': {
    images: 150,
    draw: (random) => ({
      origin: random.pick(['nothing', 'nothing', 'new-overlay'] as const),
      steps: [commit(random)],
    }),
  },
  'store/commits': { images: 800, draw: (random) => ({ steps: [...commits(random, 3), REOPEN, commit(random)] }) },
  'store/reuse': { images: 1000, draw: (random) => ({ steps: commits(random, 14), afterwards: commits(random, 3) }) },
  'store/ring': { images: 800, faults: 12, kills: true, draw: ring },
  'store/merging': { images: 600, faults: 12, kills: true, draw: merging },
  'store/groups': { images: 600, kills: true, draw: (random) => ({ steps: groups(random, true) }) },
  'store/savepoints': { images: 400, faults: 12, kills: true, draw: savepoints },
  'store/leftovers': { images: 500, faults: 12, kills: true, draw: leftovers },
  'store/repacking': { images: 400, faults: 12, kills: true, draw: repacking },
  'store/long-keys': { images: 400, faults: 12, kills: true, draw: longKeys },
  'store/range-clears': { images: 300, faults: 12, kills: true, draw: rangeClears },
  'store/expiry': { images: 400, faults: 12, kills: true, draw: expiry },
  'store/purging': { images: 200, faults: 12, kills: true, draw: (random) => purging(random, false) },
  'store/full-purging': { images: 200, faults: 12, draw: (random) => purging(random, true) },
  'store/crashed-base': { images: 400, faults: 12, draw: crashedBase },
  'store/large': { images: 300, draw: (random) => ({ steps: [LARGE, commit(random), LARGE] }) },
  'store/spills': {
    images: 400,
    draw: (random) => ({
      plaintextPages: FEW_FRAMES,
      steps: [
        { kind: 'abort', edits: [put(random), bulk(30)] },
        commit(random),
        commitOf(put(random), { kind: 'rollback', edits: [bulk(30)] }, bulk(26 + random.below(20)), edit(random)),
      ],
    }),
  },
  'store/lazy': {
    images: 800,
    kills: true,
    draw: (random) => ({
      lazy: true,
      steps: several(4, () => [
        ...commits(random, 2),
        ...several(1 + random.below(2), () => random.pick([FLUSH, TICK, TICK, LOCK, REOPEN, busy(random)])),
      ]).flat(),
    }),
  },
  'store/overtaking': {
    images: 400,
    draw: (random) => ({ lazy: true, steps: [...overtaken(random, true), commit(random), FLUSH] }),
  },
  'store/full-disk': {
    images: 400,
    draw: (random) => ({
      lazy: random.chance(0.5),
      plaintextPages: FEW_FRAMES,
      steps: [
        { kind: 'fill-disk' },
        commitOf(bulk(40)),
        ...several(3, () => [
          commitOf(bulk(1 + random.below(8))),
          commit(random),
          random.pick([FLUSH, DROP_BULK]),
        ]).flat(),
        { kind: 'free-disk' },
        commitOf(bulk(40)),
      ],
    }),
  },
  'store/compaction': {
    images: 600,
    draw: (random) => ({
      lazy: random.chance(0.3),
      prelude: sparse(random),
      steps: [commit(random), { kind: 'compact', meanwhile: commits(random, 2) }, commitOf(bulk(30))],
    }),
  },
  'store/backup': {
    images: 200,
    draw: (random) => ({
      lazy: random.chance(0.5),
      steps: [SNAPSHOT, commit(random), { kind: 'backup', meanwhile: [FORGET, ...commits(random, 10)] }],
    }),
  },
  'store/copies': { images: 200, draw: copies },
  'store/keys': {
    images: 200,
    draw: (random) => ({
      lazy: random.chance(0.5),
      steps: (['add-key', 'change-key', 'remove-key'] as const).flatMap((kind) => [commit(random), { kind }]),
    }),
  },
  'store/rotation': { images: 400, faults: 8, kills: true, draw: rotation },
  'store/snapshots': {
    images: 1000,
    draw: (random) => ({ lazy: random.chance(0.3), steps: historySteps(random, true) }),
  },
  'store/checkpoints': {
    images: 600,
    draw: (random) => ({
      lazy: random.chance(0.3),
      prelude: [onePut(random)],
      steps: [{ kind: 'checkpoints' }, onePut(random), TICK, onePut(random), TICK, TICK, onePut(random)],
      afterwards: random.chance(0.5) ? [onePut(random)] : [],
    }),
  },
  'store/overlay': { images: 500, draw: overlay },
  'store/merge': {
    images: 400,
    draw: (random) => ({ lazy: random.chance(0.3), steps: [commit(random), merge(random)] }),
  },
  'store/faults': {
    images: 800,
    faults: 40,
    draw: (random) => ({
      plaintextPages: FEW_FRAMES,
      steps: [...commits(random, 2), SNAPSHOT, commitOf(bulk(30)), history(random, true), REOPEN, commit(random)],
    }),
  },
  'store/lazy-faults': {
    images: 500,
    faults: 40,
    draw: (random) => ({
      lazy: true,
      steps: [commit(random), TICK, ...overtaken(random, false), TICK, commit(random), FLUSH],
    }),
  },
  'store/group-faults': { images: 500, faults: 40, draw: (random) => ({ steps: groups(random, false) }) },
  'store/job-faults': {
    images: 300,
    faults: 15,
    draw: (random) =>
      random.pick<Theme['draw']>([
        copies,
        rotation,
        overlay,
        () => ({ origin: 'nothing', steps: [] }),
        () => ({ steps: [merge(random), commit(random)] }),
        () => ({ prelude: sparse(random), steps: [{ kind: 'compact', meanwhile: [commit(random)] }, commit(random)] }),
      ])(random),
  },
  'volume/transactions': {
    images: 800,
    draw: (random) => ({
      origin: random.pick(['file', 'file', 'overlay'] as const),
      lazy: random.chance(0.3),
      steps: [...commits(random, 3), GROW, { kind: 'abort', edits: [put(random)] }, ...commits(random, 3)],
    }),
  },
  'volume/ring': { images: 500, faults: 12, kills: true, draw: ring },
  'volume/crashed-base': { images: 300, faults: 12, draw: crashedBase },
  'volume/snapshots': { images: 600, draw: (random) => ({ steps: [...historySteps(random, false), merge(random)] }) },
  'volume/faults': {
    images: 400,
    faults: 20,
    draw: (random) => ({ steps: [commit(random), GROW, ...commits(random, 2)] }),
  },
}

function drawScript(name: string, theme: Theme, random: Random): Script {
  return {
    subject: name.startsWith('volume') ? 'volume' : 'store',
    origin: 'file',
    lazy: false,
    plaintextPages: 256,
    prelude: [commitOf(...several(5, () => put(random))), commit(random)],
    killed: false,
    afterwards: random.chance(0.5) ? [commit(random)] : [],
    ...theme.draw(random),
  }
}

/** A kill leaves the same bytes under every model. */
const TWO_KILLS: Search = { model: 'disk', crashes: [{ kill: true }, { kill: true }] }

function casesOf(name: string, theme: Theme): Case[] {
  const caseOf = (lastWord: string, search: Search, changes: Partial<Script> = {}): Case => ({
    name: `${name}/${lastWord}`,
    images: theme.images,
    build: (seed, reach) =>
      storeTrial({ ...drawScript(name, theme, new Random(`${seed}/script`)), ...changes }, search, reach),
  })
  const faults = theme.faults ?? false
  const cases = Object.entries(MODELS).map(([word, model]) => caseOf(word, { ...model, depth: 2, faults }))
  return theme.kills ? [...cases, caseOf('kills', TWO_KILLS, { lazy: true })] : cases
}

export const STORE_CASES: readonly Case[] = Object.entries(THEMES).flatMap(([name, theme]) => casesOf(name, theme))
