import type { Environment } from '../../scm/environment.js'
import type { Image } from './image.js'
import { Random } from './random.js'

export const START_TIME_MS: number = Date.UTC(2025, 0, 1)

interface Timer {
  readonly dueMs: number
  readonly callback: () => void
}

/** The world of one simulated process. */
export interface SimulatedEnvironment extends Environment {
  runTimers(elapsedMs?: number): number
  /** Lets the key header reuse what it has worked out from the same bytes in another image. */
  fingerprint(offset: number, length: number): string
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
    fingerprint: (offset, length) => image.fingerprint(offset, length),
    randomFill: (target) => (random ??= new Random(name)).fill(target),
    now: () => nowMs,
    onExit: () => () => {},
    setTimer(callback, delayMs) {
      // At least a millisecond, as in Node: a timer that sets itself again must not stop the clock.
      const timer = { dueMs: nowMs + (delayMs >= 1 ? delayMs : 1), callback }
      timers.add(timer)
      return () => void timers.delete(timer)
    },
    runTimers(elapsedMs) {
      const untilMs = nowMs + (elapsedMs ?? Infinity)
      const among = elapsedMs === undefined ? [...timers] : timers
      let fired = 0
      for (let timer; (timer = earliest(among, untilMs)); fired++) {
        timers.delete(timer)
        nowMs = Math.max(nowMs, timer.dueMs)
        timer.callback()
      }
      if (elapsedMs !== undefined) nowMs = Math.max(nowMs, untilMs)
      return fired
    },
  }
}
