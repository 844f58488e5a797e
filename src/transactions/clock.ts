import type { Environment } from '../scm/environment.js'

/** The time by which entries expire, in milliseconds since 1970. */
export interface Clock {
  now(): number
}

/** By this clock nothing has expired. */
export const NO_TIME: Clock = { now: () => 0 }

/** It stands still during a transaction, so that an entry that one read has found is there for the next. */
export class TransactionClock implements Clock {
  private environment: Environment
  private holds: number = 0
  /** It is read only when it is needed. */
  private heldMs: number | undefined

  constructor(environment: Environment) {
    this.environment = environment
  }

  now(): number {
    if (this.holds === 0) return this.environment.now()
    this.heldMs ??= this.environment.now()
    return this.heldMs
  }

  /** For an overlay, whose entries expire with those of its base. */
  readFrom(other: TransactionClock): void {
    this.environment = other.environment
  }

  hold(): void {
    this.holds++
  }

  release(): void {
    this.holds--
    if (this.holds === 0) this.heldMs = undefined
  }
}
