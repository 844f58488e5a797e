import type { ExploreOptions, RenderOptions } from '../crash/index.js'

/** Counts a situation that a check has met, so that a run can show what it reached. */
export type Reach = (situation: string) => void

/** One exploration. The runner adds the seed and the bounds. */
export interface Trial {
  readonly options: Omit<ExploreOptions, 'seed' | 'maxImages' | 'timeBudgetMs'>
  /** How the HTML report labels the medium. */
  readonly labels: Omit<RenderOptions, 'title'>
}

/** A family of trials, one for each seed. */
export interface Case {
  /** Words joined by slashes, from the general to the particular. */
  readonly name: string
  /** The most images that one trial checks. */
  readonly images: number
  /** The same seed must give the same trial. */
  build(seed: number, reach: Reach): Trial
}

/** The crash models that every layer must pass, by the last word of a case's name. */
export const MODELS = {
  pmem: { model: 'pmem' },
  'pmem-words': { model: 'pmem-words' },
  disk: { model: 'disk' },
  'disk-tearing': { model: 'disk', tearing: true },
} as const satisfies Record<string, Pick<ExploreOptions, 'model' | 'tearing'>>

export function several<T>(count: number, draw: () => T): T[] {
  return Array.from({ length: count }, draw)
}
