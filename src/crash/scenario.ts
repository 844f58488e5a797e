/* eslint-disable @typescript-eslint/ban-ts-comment --
 * fast-check is optional, so its types may be missing. Only a directive in a doc comment reaches the declarations. */
import { checkInteger, checkOptions, refuseOptions } from '../base/arguments.js'
import { MAX_DEPTH } from './options.js'
import type { CrashPlan } from './power-cut/plan.js'
import type { Schedule } from './simulation/interleave.js'

/** @ts-ignore */
type Arbitrary<T> = import('fast-check').Arbitrary<T>
/** @ts-ignore */
type FastCheck = Pick<typeof import('fast-check'), 'array' | 'boolean' | 'constant' | 'nat' | 'option' | 'record'>

/** A workload together with how it crashes. */
export interface Scenario<Step> {
  /** For the `crashes` option of `explore`. */
  crashes: CrashPlan[]
  /** For `interleave`. Empty with one lane. */
  schedule: Schedule
  /** The steps of each lane. */
  lanes: Step[][]
}

export interface ScenarioOptions {
  /** Default 1. */
  lanes?: number
  /** For each lane. Default 8. */
  maxSteps?: number
  /** Crashes in a row. Default 1. */
  depth?: number
}

/**
 * A fast-check arbitrary of scenarios made of the given steps. It shrinks towards fewer steps, fewer lane switches and
 * fewer entries in `except`. The caller passes fast-check in, so that this module loads without it.
 */
export function scenarios<Step>(
  fc: FastCheck,
  step: Arbitrary<Step>,
  options: ScenarioOptions = {},
): Arbitrary<Scenario<Step>> {
  refuseOptions(arguments, 3, 'scenarios')
  if (typeof fc?.record !== 'function') throw new TypeError('The first argument must be the fast-check module')
  if (typeof step?.generate !== 'function') throw new TypeError('step must be a fast-check arbitrary')
  checkOptions(options, ['lanes', 'maxSteps', 'depth'])
  const lanes = checkInteger(options.lanes ?? 1, 'lanes', 1)
  const maxSteps = checkInteger(options.maxSteps ?? 8, 'maxSteps', 1)
  const depth = checkInteger(options.depth ?? 1, 'depth', 1, MAX_DEPTH)

  const plain = { noNullPrototype: true }
  const perhaps = (max: number): Arbitrary<number | undefined> => fc.option(fc.nat(max), { nil: undefined, freq: 2 })
  const crash = fc.record(
    {
      // A point shrinks to undefined, which means every point. The failing crash is then still tried when fast-check
      // drops steps and so renumbers the points.
      point: perhaps(9999),
      kill: depth > 1 ? fc.boolean() : fc.constant(false),
      survive: fc.boolean().map((lost) => !lost),
      except: fc.array(fc.record({ store: fc.nat(63), part: perhaps(65535) }, plain), { maxLength: 3 }),
    },
    plain,
  )
  const turn = fc.record({ after: fc.nat(15), lane: fc.nat(Math.max(0, lanes - 2)) }, plain)
  return fc.record(
    {
      crashes: fc
        .array(crash, { minLength: depth, maxLength: depth })
        // A kill with no power cut after it would lose nothing.
        .map((plans) => plans.map((plan, index) => ({ ...plan, kill: plan.kill && index < depth - 1 }))),
      schedule: fc.array(turn, { maxLength: (lanes - 1) * maxSteps * 2, size: 'max' }),
      lanes: fc.array(fc.array(step, { maxLength: maxSteps, size: 'max' }), { minLength: lanes, maxLength: lanes }),
    },
    plain,
  )
}
