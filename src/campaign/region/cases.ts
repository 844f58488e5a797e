// A theme is one kind of workload. It draws a script from a seed, and runs in both modes under every model.
import { PAGE_BYTES } from '../../base/bytes.js'
import { Random } from '../../crash/simulation/random.js'
import type { Mode } from '../../scm/layout.js'
import { type Case, MODELS, several } from '../case.js'
import { MAX_PAGES } from '../plaintext.js'
import type { Access, Script, Step } from './script.js'
import { regionTrial } from './trial.js'

interface Theme {
  readonly images: number
  /** How many runs of the workload get an I/O fault. */
  readonly faults?: number
  draw(random: Random): Partial<Script> & Pick<Script, 'steps'>
}

const PERSIST: Access = { kind: 'persist' }

/** A few bytes, a range that may cross a page border, or whole pages. */
function range(random: Random, kind: 'write' | 'withPages' | 'read' = 'write'): Access {
  const page = random.below(MAX_PAGES) * PAGE_BYTES
  if (random.chance(0.3)) return { kind, offset: page, length: (1 + random.below(2)) * PAGE_BYTES }
  return { kind, offset: page + random.below(PAGE_BYTES), length: 16 + random.below(random.pick([64, PAGE_BYTES])) }
}

function access(random: Random): Access {
  if (random.chance(0.65)) return range(random, random.pick(['write', 'write', 'write', 'withPages', 'read'] as const))
  return { kind: random.pick(['persist', 'persist', 'seal', 'sweep', 'idle'] as const) }
}

function pages(first: number, count: number): Access {
  return { kind: 'write', offset: first * PAGE_BYTES + 100, length: count * PAGE_BYTES - 200 }
}

function grow(random: Random): Step {
  return { kind: 'grow', bytes: random.pick([100, PAGE_BYTES, 1 + random.below(3 * PAGE_BYTES)]) }
}

function lanes(random: Random): Step {
  const ending = (): Access => (random.chance(0.6) ? PERSIST : { kind: 'sweep' })
  const lane = (): Access[] => several(3, () => [range(random), access(random), ending()]).flat()
  return { kind: 'lanes', lanes: several(2, lane), schedule: several(40, () => ({ after: random.below(7), lane: 0 })) }
}

function rotate(random: Random): Step {
  return { kind: 'rotate', meanwhile: [range(random), range(random), PERSIST] }
}

const only = (...kinds: ('reopen' | 'add' | 'change' | 'remove' | 'backup' | 'restore')[]): Step[] =>
  kinds.map((kind) => ({ kind }))

const THEMES: Record<string, Theme> = {
  pages: {
    images: 3000,
    draw: (random) => ({ steps: [...several(6, () => access(random)), ...only('reopen'), range(random)] }),
  },
  timer: {
    images: 2000,
    draw: (random) => ({
      steps: [range(random), range(random), { kind: 'sweep' }, range(random, 'withPages'), { kind: 'idle' }],
    }),
  },
  eviction: {
    images: 2000,
    draw: (random) => ({ plaintextPages: 2, steps: [pages(0, 3), ...several(4, () => access(random))] }),
  },
  batches: {
    images: 1500,
    draw: (random) => ({
      // The pager limits a batch to a fraction of its frames, so this theme needs a region of more than eight pages.
      sizeBytes: 9 * PAGE_BYTES,
      runPages: 3 + random.below(2),
      steps: [pages(random.below(6), 3), { kind: 'seal' }, pages(7, 1), pages(0, 1), pages(2 + random.below(3), 1)],
    }),
  },
  growth: {
    images: 1500,
    draw: (random) => ({
      sizeBytes: 2 * PAGE_BYTES - random.pick([0, 300]),
      steps: [range(random), grow(random), pages(1, 2), PERSIST, grow(random)],
      afterwards: random.chance(0.5) ? [grow(random)] : [],
    }),
  },
  lanes: {
    images: 2000,
    draw: (random) => ({ sizeBytes: random.pick([4, 4, 12]) * PAGE_BYTES, plaintextPages: 8, steps: [lanes(random)] }),
  },
  creation: { images: 200, draw: (random) => ({ creates: true, steps: [range(random)] }) },
  keys: {
    images: 400,
    draw: (random) => ({
      steps: [
        range(random),
        PERSIST,
        ...random.pick([only('add', 'change', 'remove'), only('change', 'add', 'remove')]),
      ],
    }),
  },
  restore: {
    images: 300,
    draw: (random) => ({
      steps: [...only('backup', random.pick(['add', 'change'])), range(random), ...only('restore')],
    }),
  },
  rotation: {
    images: 1000,
    draw: (random) => ({ steps: [...(random.chance(0.25) ? only('add') : []), range(random), rotate(random)] }),
  },
  faults: {
    images: 2000,
    faults: 40,
    draw: (random) => ({
      plaintextPages: random.pick([2, 16]),
      steps: [range(random), PERSIST, grow(random), ...several(4, () => access(random)), ...only('reopen')],
    }),
  },
  'lane-faults': {
    images: 600,
    faults: 15,
    draw: (random) => ({ sizeBytes: 4 * PAGE_BYTES, plaintextPages: 8, steps: [lanes(random)] }),
  },
  'key-faults': {
    images: 200,
    faults: 5,
    draw: (random) =>
      random.pick([
        { creates: true, steps: [] },
        { steps: only('change') },
        { steps: only('backup', 'restore') },
        { steps: [range(random), rotate(random)] },
        { steps: [rotate(random)] },
      ]),
  },
}

function drawScript(theme: Theme, mode: Mode, random: Random): Script {
  return {
    mode,
    sizeBytes: (3 + random.below(2)) * PAGE_BYTES,
    runPages: 1 + random.below(3),
    plaintextPages: 16,
    creates: false,
    afterwards: random.chance(0.5) ? [range(random), access(random)] : [],
    previews: random.chance(1 / 3),
    ...theme.draw(random),
  }
}

export const REGION_CASES: readonly Case[] = Object.entries(THEMES).flatMap(([themeName, theme]) =>
  (['sealed', 'in-place'] as const).flatMap((mode) =>
    Object.entries(MODELS).map(([modelName, model]): Case => {
      const search = { ...model, depth: 2, faults: theme.faults ?? false }
      return {
        name: `region/${themeName}/${mode}/${modelName}`,
        images: theme.images,
        build: (seed, reach) => regionTrial(drawScript(theme, mode, new Random(`${seed}/script`)), search, reach),
      }
    }),
  ),
)
