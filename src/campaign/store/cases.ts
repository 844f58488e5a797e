// A theme is one kind of workload. It draws a script from a seed, and runs under every model.
import { Random } from '../../crash/simulation/random.js'
import { type Case, MODELS, several } from '../case.js'
import { bulk, commit, commitOf, commits, DROP_BULK, edit, history, LARGE, put } from './draw.js'
import type { Change, Script, Step } from './script.js'
import { storeTrial } from './trial.js'

interface Theme {
  readonly images: number
  /** How many runs of the workload get an I/O fault. */
  readonly faults?: number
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

function overtaken(random: Random, late: boolean): Step[] {
  const large = random.chance(0.5)
  const by = random.pick([LOCK, SNAPSHOT])
  return [large ? LARGE : onePut(random), { kind: 'overtake', sync: large ? random.below(2) : 0, late, by }]
}

function historySteps(random: Random, movable: boolean): Step[] {
  const last: Change[] = [{ kind: 'revert', name: 'first' }, FORGET]
  const move: Change[] = movable ? [{ kind: 'move', collection: 'a' }] : []
  return [SNAPSHOT, ...move, LOCK, ...several(3, () => [commit(random), history(random, movable)]).flat(), ...last]
}

function copies(random: Random): ReturnType<Theme['draw']> {
  const prelude: Step[] = [...commits(random, 3), SNAPSHOT, { kind: 'move', collection: 'a' }, commit(random)]
  return { origin: random.pick(['backup', 'salvage'] as const), prelude, steps: [] }
}

function rotation(random: Random): ReturnType<Theme['draw']> {
  // A small file is rotated in one batch, so half of the trials make it larger first.
  const prelude = [...commits(random, 2), SNAPSHOT, ...(random.chance(0.5) ? [LARGE, DROP_BULK] : [])]
  const steps: Step[] = [commit(random), { kind: 'rotate', meanwhile: commits(random, 4) }, commit(random)]
  return { lazy: random.chance(0.3), prelude, steps }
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
  'store/large': { images: 300, draw: (random) => ({ steps: [LARGE, commit(random), LARGE] }) },
  'store/spills': {
    images: 400,
    draw: (random) => ({
      plaintextPages: 32,
      steps: [
        { kind: 'abort', edits: [put(random), bulk(30)] },
        commit(random),
        commitOf(put(random), { kind: 'rollback', edits: [bulk(30)] }, bulk(26 + random.below(20)), edit(random)),
      ],
    }),
  },
  'store/lazy': {
    images: 800,
    draw: (random) => ({
      lazy: true,
      steps: several(4, () => [...commits(random, 2), random.pick([FLUSH, TICK, TICK, LOCK, REOPEN])]).flat(),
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
      plaintextPages: 32,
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
  'store/rotation': { images: 300, draw: rotation },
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
      plaintextPages: 32,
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
    afterwards: random.chance(0.5) ? [commit(random)] : [],
    ...theme.draw(random),
  }
}

export const STORE_CASES: readonly Case[] = Object.entries(THEMES).flatMap(([name, theme]) =>
  Object.entries(MODELS).map(([modelName, model]): Case => {
    const search = { ...model, depth: 2, faults: theme.faults ?? false }
    return {
      name: `${name}/${modelName}`,
      images: theme.images,
      build: (seed, reach) => storeTrial(drawScript(name, theme, new Random(`${seed}/script`)), search, reach),
    }
  }),
)
