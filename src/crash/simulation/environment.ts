import { type Environment, environmentOf } from '../../scm/environment.js'
import type { Medium } from '../../scm/media/medium.js'
import type { Image } from './image.js'
import { memoizingComputer } from './memo.js'
import { Random } from './random.js'

export const START_TIME_MS: number = Date.UTC(2025, 0, 1)

interface Timer {
  readonly dueMs: number
  readonly callback: () => void
}

/** The world of one simulated process. */
export interface SimulatedEnvironment extends Environment {
  /** The results of computations, shared by all crash images of a run. */
  readonly memo: Map<string, unknown>
  /** Lets `elapsedMs` pass, or without it fires the timers that are set now. Returns how many fired. */
  runTimers(elapsedMs?: number): number
}

/** The memo of a simulated medium, to share with another. */
export function memoOf(medium: Medium): Map<string, unknown> {
  return (environmentOf(medium) as SimulatedEnvironment).memo
}

/** Environments with different names draw different random bytes. */
export function createEnvironment(
  name: string,
  nowMs: number,
  memo: Map<string, unknown>,
  image: Image,
): SimulatedEnvironment {
  const timers = new Set<Timer>()
  let random: Random | undefined

  function earliest(among: Iterable<Timer>, untilMs: number): Timer | undefined {
    let first: Timer | undefined
    for (const timer of among) {
      if (timers.has(timer) && timer.dueMs <= untilMs && (!first || timer.dueMs < first.dueMs)) first = timer
    }
    return first
  }

  return {
    memo,
    ...memoizingComputer(memo, (offset, length) => image.fingerprint(offset, length)),
    randomFill(target) {
      random ??= new Random(name)
      random.fill(target)
    },
    now: () => nowMs,
    onExit: () => () => {},
    setTimer(callback, delayMs) {
      // At least a millisecond, as in Node: a timer that sets itself again must not stop the clock.
      const timer = { dueMs: nowMs + (delayMs >= 1 ? delayMs : 1), callback }
      timers.add(timer)
      return () => {
        timers.delete(timer)
      }
    },
    runTimers(elapsedMs) {
      const untilMs = nowMs + (elapsedMs ?? Infinity)
      const among = elapsedMs === undefined ? [...timers] : timers
      let fired = 0
      for (let timer = earliest(among, untilMs); timer !== undefined; timer = earliest(among, untilMs)) {
        timers.delete(timer)
        nowMs = Math.max(nowMs, timer.dueMs)
        timer.callback()
        fired++
      }
      if (elapsedMs !== undefined) nowMs = Math.max(nowMs, untilMs)
      return fired
    },
  }
}
