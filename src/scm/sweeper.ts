import type { Environment } from './environment.js'

/** A round of sweeping yields to the event loop after this long. */
const TURN_MS = 8

export interface Sweepable {
  /** False skips this round. */
  begin(): boolean
  /** Does a little of the round's work, and says whether there is more. */
  step(): boolean
  /** Says whether plaintext remains, so that another round is needed. */
  end(): boolean
  fail(error: unknown): void
}

/** The timer behind lazy encryption. It runs only while there is plaintext, and never keeps the process alive. */
export class Sweeper {
  private readonly environment: Environment
  private readonly periodMs: number
  private readonly work: Sweepable
  private cancel: (() => void) | undefined
  private isTurning: boolean = false

  constructor(environment: Environment, periodMs: number, work: Sweepable) {
    this.environment = environment
    this.periodMs = periodMs
    this.work = work
  }

  /** During a round it does nothing, since `end` then decides. */
  arm(): void {
    if (this.isTurning) return
    this.cancel ??= this.environment.setTimer(() => this.turn(true), this.periodMs)
  }

  stop(): void {
    this.cancel?.()
    this.cancel = undefined
  }

  private turn(first: boolean): void {
    const { environment, work } = this
    this.cancel = undefined
    this.isTurning = true
    try {
      const startMs = environment.now()
      for (let more = !first || work.begin(); more;) {
        more = work.step()
        if (more && Math.abs(environment.now() - startMs) >= TURN_MS) {
          this.cancel = environment.setTimer(() => this.turn(false), 0)
          return
        }
      }
      this.isTurning = false
      if (work.end()) this.arm()
    } catch (error) {
      // An error thrown from a timer would end the process, so it is kept for the handle's next call to report.
      work.fail(error)
    } finally {
      this.isTurning = false
    }
  }
}
