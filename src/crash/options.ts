import { types } from 'node:util'
import { checkBoolean, checkChoice, checkFunction, checkInteger, checkOptions } from '../base/arguments.js'
import { type CrashModel, RULES } from './power-cut/models.js'
import { checkPlan, type CrashPlan } from './power-cut/plan.js'
import { readSimulateOptions, type SimulatedMedium, type SimulateOptions } from './simulation/medium.js'

/** Notes a promise made to the caller, such as "commit 3 has returned". */
export type Mark = (text: string) => void

/** The callbacks may be async. They run more than once, and must do the same each time. */
export interface ExploreOptions extends SimulateOptions {
  model: CrashModel
  /** Prepares the medium. All that it writes is durable, and it is not crashed. */
  setup?(medium: SimulatedMedium): unknown
  /** The code to crash. */
  workload(medium: SimulatedMedium, mark: Mark): unknown
  /** Recovers one image and throws if it is wrong. `marks` are those made before the crash. */
  check(medium: SimulatedMedium, marks: string[], mark: Mark): unknown
  /** Crashes in a row, 1 to 3: all but the first hit `check`. Default 1. */
  depth?: number
  /** Whether a crash that another follows may also be a kill. Default true. */
  kills?: boolean
  /** With `disk`: one sector may tear at any byte. Default false. */
  tearing?: boolean
  /** Also runs the workload with each I/O fault at each operation, or with a sample of this many. Default false. */
  faults?: boolean | number
  /** A crash point with more images than this is sampled. Default 64. */
  maxImagesPerPoint?: number
  /** Bounds the images taken from one run of `check`, spread over its crash points. Default: no bound. */
  maxImagesPerRecovery?: number
  /** Bounds the calls of `check` in the search, spread over all crash points. Default 100,000. */
  maxImages?: number
  /** Ends the search wherever it is after this long. Default: no bound. */
  timeBudgetMs?: number
  /** Whether to look for warnings, whose source lines cost another run of the workload. Default true. */
  warnings?: boolean
  /** Tries only these crashes, one after the other, in place of a search. Their number is the depth. */
  crashes?: readonly CrashPlan[]
}

type Optional = 'setup' | 'crashes'
export type Settings = Required<Omit<ExploreOptions, Optional>> & Pick<ExploreOptions, Optional>

export const MAX_DEPTH: number = 3

const KNOWN: readonly (keyof ExploreOptions)[] = [
  ...(['model', 'size', 'setup', 'workload', 'check', 'depth', 'seed', 'memo', 'kills', 'tearing', 'faults'] as const),
  ...(['maxImagesPerPoint', 'maxImagesPerRecovery', 'maxImages', 'timeBudgetMs', 'warnings', 'crashes'] as const),
]

function checkBound(value: number, name: string): number {
  return value === Infinity ? value : checkInteger(value, name, 1)
}

function checkCallback(callback: unknown, name: string): void {
  checkFunction(callback, name)
  if (types.isGeneratorFunction(callback)) throw new TypeError(`${name} must not be a generator: nothing would run it`)
}

export function readOptions(options: ExploreOptions): Settings {
  checkOptions(options, KNOWN)
  const { setup, workload, check, crashes, kills = true, tearing = false, faults = false, warnings = true } = options
  const { maxImagesPerPoint = 64, maxImagesPerRecovery = Infinity, maxImages = 100_000 } = options
  const { timeBudgetMs = Infinity } = options
  const model = checkChoice(options.model, 'model', Object.keys(RULES) as CrashModel[])
  if (setup !== undefined) checkCallback(setup, 'setup')
  checkCallback(workload, 'workload')
  checkCallback(check, 'check')
  if (checkBoolean(tearing, 'tearing') && model !== 'disk') throw new TypeError('tearing needs the "disk" model')
  if (typeof timeBudgetMs !== 'number') throw new TypeError('timeBudgetMs must be a number')
  if (!(timeBudgetMs >= 0)) throw new RangeError('timeBudgetMs must be 0 or more')
  if (crashes !== undefined) {
    if (!Array.isArray(crashes)) throw new TypeError('crashes must be an array')
    checkInteger(crashes.length, 'The number of crashes', 1, MAX_DEPTH)
    crashes.forEach(checkPlan)
    if ((options.depth ?? crashes.length) !== crashes.length)
      throw new RangeError('depth must be the number of crashes')
  }
  return {
    ...readSimulateOptions(options),
    model,
    setup,
    workload,
    check,
    crashes,
    tearing,
    timeBudgetMs,
    depth: checkInteger(options.depth ?? crashes?.length ?? 1, 'depth', 1, MAX_DEPTH),
    kills: checkBoolean(kills, 'kills'),
    warnings: checkBoolean(warnings, 'warnings'),
    faults: typeof faults === 'boolean' ? faults : checkInteger(faults, 'faults', 0),
    maxImagesPerPoint: checkInteger(maxImagesPerPoint, 'maxImagesPerPoint', 1),
    maxImagesPerRecovery: checkBound(maxImagesPerRecovery, 'maxImagesPerRecovery'),
    maxImages: checkBound(maxImages, 'maxImages'),
  }
}
