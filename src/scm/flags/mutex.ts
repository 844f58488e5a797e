// A lock that one handle at a time holds, made of flags. So it ends with its holder, however that ends.
//
// To take it, a handle raises its first flag and looks for the same flag elsewhere. One that has waited a little raises
// a *ticket* too, which says since when, and nobody takes the lock ahead of an earlier ticket. But a waiter may be
// stopped. So each keeps changing its ticket's lowest digit, and a ticket that stays the same for its *grace* is passed
// over. A waiter whose event loop made it late doubles its grace, and so is not passed over for ever.
import { PagesealError } from '../../base/errors.js'
import { sleep } from '../../base/sleep.js'
import { type Flags, MUTEX_FLAGS } from './flags.js'

/** A shorter wait raises no ticket. Handing the lock on in strict order would leave it idle for most of the time. */
const TICKET_AFTER_MS = 2
const FIRST_GRACE_MS = 10
/** The grace doubles up to 1.28 s. */
const GRACES = 8
const BEATS = 128
const TICKS_PER_MS = 100
const TICKS = MUTEX_FLAGS / GRACES / BEATS - 1
/** The turn of a small commit is shorter than the shortest sleep, so a waiter first tries this often without one. */
const TRIES_AWAKE = 40
const MAX_SLEEP_MS = 2

/** The same clock in every process of the machine. */
const nowMs = (): number => Number(process.hrtime.bigint() / 1000n) / 1000
const graceOf = (ticket: number): number => FIRST_GRACE_MS * 2 ** (Math.floor(ticket / BEATS) % GRACES)

/** The mutexes that this thread holds. A bundler may load this module twice, so they are kept under a global name. */
const HELD: unique symbol = Symbol.for('pageseal.heldMutexes')
const globals = globalThis as { [HELD]?: Set<{ readonly identity: unknown; readonly first: number }> }
globals[HELD] ??= new Set()
const heldInThread = globals[HELD]

interface Waiter {
  readonly sinceMs: number
  /** Infinity until it has one. */
  ticket: number
  ticketSetMs: number
  beats: number
  doublings: number
}

const newWaiter = (): Waiter => ({ sinceMs: nowMs(), ticket: Infinity, ticketSetMs: 0, beats: 0, doublings: 0 })

export class Mutex {
  readonly identity: unknown
  readonly first: number
  private readonly flags: Flags
  /** What its holder is doing, for messages. */
  private readonly activity: string
  /** When each ticket that others have raised now was first seen. */
  private firstSeenMs: Map<number, number> = new Map()

  constructor(flags: Flags, first: number, activity: string) {
    this.identity = flags.identity
    this.first = first
    this.flags = flags
    this.activity = activity
  }

  get isHeld(): boolean {
    return heldInThread.has(this)
  }

  /** Whether another handle of this thread holds it. */
  get isHeldNextDoor(): boolean {
    for (const other of heldInThread) {
      if (other !== this && other.identity === this.identity && other.first === this.first) return true
    }
    return false
  }

  refuseIfHeldNextDoor(): void {
    if (!this.isHeldNextDoor) return
    const advice = 'Use one handle for all of a transaction, or wait until the other is done'
    throw new PagesealError('LOCKED', `Another handle of this thread is ${this.activity}. ${advice}`)
  }

  tryTake(ticket: number = Infinity): boolean {
    const { flags, first } = this
    let isTaken = false
    flags.raise(first)
    try {
      isTaken = this.isNext(ticket)
    } finally {
      if (isTaken) heldInThread.add(this)
      else flags.lower(first)
    }
    return isTaken
  }

  /** Whether the lock is free, and no earlier ticket counts. */
  private isNext(own: number): boolean {
    const found = this.flags.find(this.first, this.first + MUTEX_FLAGS)
    if (found.length === 0) return true
    const now = nowMs()
    this.firstSeenMs = new Map(found.map((flag) => [flag, this.firstSeenMs.get(flag) ?? now]))
    for (const [flag, seenMs] of this.firstSeenMs) {
      if (flag === this.first || (flag < own && now - seenMs < graceOf(flag))) return false
    }
    return true
  }

  private tryAgain(waiter: Waiter): boolean {
    const now = nowMs()
    const hasTicket = waiter.ticket !== Infinity
    const ageMs = now - (hasTicket ? waiter.ticketSetMs : waiter.sinceMs)
    if (hasTicket && ageMs >= graceOf(waiter.ticket)) waiter.doublings = Math.min(waiter.doublings + 1, GRACES - 1)
    if (ageMs >= (hasTicket ? graceOf(waiter.ticket) / 4 : TICKET_AFTER_MS)) {
      const ticks = 1 + (Math.floor(waiter.sinceMs * TICKS_PER_MS) % TICKS)
      waiter.beats++
      waiter.ticketSetMs = now
      this.setTicket(waiter, this.first + (ticks * GRACES + waiter.doublings) * BEATS + (waiter.beats % BEATS))
    }
    // It looks first, since a flag that is raised in vain turns others away.
    return this.isNext(waiter.ticket) && this.tryTake(waiter.ticket)
  }

  private setTicket(waiter: Waiter, ticket: number): void {
    if (ticket !== Infinity) this.flags.raise(ticket)
    if (waiter.ticket !== Infinity) this.flags.lower(waiter.ticket)
    waiter.ticket = ticket
  }

  /** Blocks the thread until it has the lock, or throws `LOCKED`. */
  take(timeoutMs: number): void {
    this.refuseIfHeldNextDoor()
    if (this.tryTake()) return
    const waiter = newWaiter()
    try {
      // The sleeps are counted too, since a test may have stopped the clock.
      for (let tries = 1, sleptMs = 0; !this.tryAgain(waiter); tries++) {
        const waitedMs = Math.max(sleptMs, nowMs() - waiter.sinceMs)
        if (waitedMs >= timeoutMs) throw this.timedOut(timeoutMs)
        if (tries < TRIES_AWAKE) continue
        // Two who try at the same moment both fail, so each sleeps for another time.
        const sleepMs = Math.min(0.02 + waitedMs / 16, MAX_SLEEP_MS) * (0.5 + Math.random() / 2)
        sleep(sleepMs)
        sleptMs += sleepMs
      }
    } finally {
      this.setTicket(waiter, Infinity)
    }
  }

  /**
   * Waits off the event loop, and calls `onTaken` in the same run of code that takes the lock. After each try in vain
   * it calls `goesOn`, and gives up if that says no.
   */
  async poll(onTaken: () => void, goesOn: (waitedMs: number) => boolean): Promise<void> {
    const waiter = newWaiter()
    try {
      while (!this.tryAgain(waiter)) {
        if (!goesOn(nowMs() - waiter.sinceMs)) return
        await new Promise((resolve) => setTimeout(resolve, 1))
      }
    } finally {
      this.setTicket(waiter, Infinity)
    }
    onTaken()
  }

  /** As `take`, but it waits off the event loop. It resolves to what `onTaken` returns, as `poll` calls that. */
  async takeAsync<T>(timeoutMs: number, onTaken: () => T): Promise<T> {
    const results: T[] = []
    await this.poll(
      () => results.push(onTaken()),
      (waitedMs) => waitedMs < timeoutMs,
    )
    if (results.length === 0) throw this.timedOut(timeoutMs)
    return results[0]
  }

  timedOut(timeoutMs: number): PagesealError {
    const advice = 'try again, or raise lockTimeoutMs'
    return new PagesealError('LOCKED', `Another handle was still ${this.activity} after ${timeoutMs} ms; ${advice}`)
  }

  release(): void {
    if (heldInThread.delete(this)) this.flags.lower(this.first)
  }
}
