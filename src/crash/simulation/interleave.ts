import { checkFunction, checkInteger, checkOptions, refuseOptions } from '../../base/arguments.js'
import { intercept } from './intercept.js'
import type { SimulatedMedium } from './medium.js'

/**
 * The switches between lanes. Each entry lets `after` operations and step ends pass, and then switches to another
 * lane. `lane` counts among the others that are ready, and wraps around.
 */
export type Schedule = readonly { after: number; lane: number }[]

/**
 * Runs lanes as threads 0, 1, ... of a medium. A lane is a generator that yields after each step. A switch between two
 * steps goes on with the other lane. A switch inside a step runs one whole step of the other lane, and comes back.
 * With the schedule used up, the lanes finish one after the other.
 */
export function interleave(
  medium: SimulatedMedium,
  lanes: readonly ((medium: SimulatedMedium) => Iterator<unknown>)[],
  schedule: Schedule = [],
): void {
  refuseOptions(arguments, 3, 'interleave')
  if (!Array.isArray(lanes)) throw new TypeError('lanes must be an array')
  if (!Array.isArray(schedule)) throw new TypeError('schedule must be an array')
  for (const lane of lanes) checkFunction(lane, 'A lane')
  for (const turn of schedule) {
    checkOptions(turn, ['after', 'lane'], 'a turn')
    checkInteger(turn.after, 'after', 0)
    checkInteger(turn.lane, 'lane', 0)
  }
  const states = lanes.map((): 'ready' | 'running' | 'done' => 'ready')
  const iterators: Iterator<unknown>[] = []
  let [turns, passed] = [0, 0]
  let thrown: { error: unknown } | undefined

  function dueLane(current: number): number | undefined {
    if (turns === schedule.length || passed++ < schedule[turns].after) return undefined
    passed = 0
    const others = [...states.keys()].filter((lane) => lane !== current && states[lane] === 'ready')
    return others[schedule[turns++].lane % others.length]
  }

  // One lane's error must not unwind through another, which might catch it as its own.
  function step(lane: number): void {
    states[lane] = 'running'
    try {
      iterators[lane] ??= lanes[lane](wrapped.thread(lane))
      if (Symbol.asyncIterator in iterators[lane]) throw new TypeError('A lane must be a synchronous generator')
      states[lane] = iterators[lane].next().done ? 'done' : 'ready'
    } catch (error) {
      states[lane] = 'done'
      thrown ??= { error }
    }
  }

  const wrapped = intercept(medium, ({ thread }, proceed) => {
    const other = thrown ? undefined : dueLane(thread)
    if (other !== undefined) step(other)
    proceed()
  })
  for (let lane = states.indexOf('ready'); lane >= 0 && !thrown;) {
    step(lane)
    lane = dueLane(lane) ?? (states[lane] === 'ready' ? lane : states.indexOf('ready'))
  }
  if (thrown) throw thrown.error
}
