import { checkBoolean, checkInteger, checkOptions } from '../../base/arguments.js'
import { atomsOf, rangeMask } from './masks.js'
import { keep, keepAll, keepNone, lose, obeyOrder, type Outcome, storesOf } from './outcome.js'
import type { Moment } from './tracker.js'

/** One crash as plain data. Every index wraps around, so a plan stays valid while fast-check shrinks its workload. */
export interface CrashPlan {
  /** Which crash point. Default: each in turn. */
  point?: number
  /** A kill loses nothing, and the rest of the plan is ignored. Default false: a power cut. */
  kill?: boolean
  /** What happens to the stores that are not yet durable. Default `true`: they survive. */
  survive?: boolean
  /** The exceptions: a pending store or resize, or with `part` only one of the store's words or sectors. */
  except?: readonly { store: number; part?: number }[]
}

export function checkPlan(plan: CrashPlan): void {
  checkOptions(plan, ['point', 'kill', 'survive', 'except'], 'a crash plan')
  const { point = 0, kill = false, survive = true, except = [] } = plan
  checkInteger(point, 'point', 0)
  checkBoolean(kill, 'kill')
  checkBoolean(survive, 'survive')
  if (!Array.isArray(except)) throw new TypeError('except must be an array')
  for (const exception of except) {
    checkOptions(exception, ['store', 'part'], 'an exception')
    checkInteger(exception.store, 'store', 0)
    checkInteger(exception.part ?? 0, 'part', 0)
  }
}

export function plannedOutcome(moment: Moment, { survive = true, except = [] }: CrashPlan): Outcome {
  const { pieces, resizes, rules } = moment
  const outcome = survive ? keepAll(moment) : keepNone(moment)
  const stores = storesOf(moment)
  if (stores.length + resizes.length === 0) return outcome
  for (const { store, part } of except) {
    const which = store % (stores.length + resizes.length)
    if (which >= stores.length) {
      outcome.resizes = which - stores.length + (survive ? 0 : 1)
      continue
    }
    let targets = stores[which].map((index) => ({ index, atoms: pieces[index].pending }))
    if (part !== undefined) {
      const { index, atoms } = targets[part % targets.length]
      const offsets = atomsOf(rules, atoms)
      const at = offsets[Math.floor(part / targets.length) % offsets.length]
      targets = [{ index, atoms: rangeMask(rules, at, at + 1) }]
    }
    for (const { index, atoms } of targets) {
      if (survive) lose(outcome, index, atoms)
      else keep(moment, outcome, index, atoms)
    }
  }
  return obeyOrder(moment, outcome, survive ? 'losing' : 'keeping')
}
