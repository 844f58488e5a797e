import type { Vault } from '../file/vault.js'
import { isDiskFull } from '../pagemap/space.js'
import type { Committer } from './committer.js'
import type { LiveHead } from './head.js'

const MAX_DELAY_MS = 1000

/** The transactions that have ended and are not durable yet. A timer commits them together. */
export class LazyCommits {
  private readonly vault: Vault
  private readonly committer: Committer
  private readonly head: LiveHead
  /** How many have ended since the open, and how many of those are durable. */
  private ended: number = 0
  private durable: number = 0
  /** Flushes run one at a time. */
  private queue: Promise<void> = Promise.resolve()
  private cancelTimer: (() => void) | undefined
  private stopped: boolean = false

  constructor(vault: Vault, committer: Committer, head: LiveHead) {
    this.vault = vault
    this.committer = committer
    this.head = head
  }

  get areWaiting(): boolean {
    return this.durable < this.ended
  }

  add(): void {
    this.ended++
    if (this.cancelTimer === undefined) this.setTimer()
  }

  /** Notes a commit that has included them all. */
  clear(): void {
    this.durable = this.ended
  }

  /** Makes them durable before it returns. Transactions that are still open stay out of the commit. */
  commitNow(): void {
    this.committer.commitNow({ head: this.head.current, scope: 'ended' })
    this.clear()
  }

  /** Makes them durable, with the sync off the event loop. */
  flush(): Promise<void> {
    const result = this.queue.then(() => this.commitInBackground())
    this.queue = result.catch(() => {})
    return result
  }

  private async commitInBackground(): Promise<void> {
    const { device, settings } = this.vault
    const { ended } = this
    // A reader has nothing to lose by the removal of its file.
    if (settings.readOnly) return device.check()
    device.confirm()
    if (!this.areWaiting || this.stopped) return
    await this.committer.commitInBackground({ head: this.head.current, scope: 'ended' })
    device.confirm()
    this.durable = Math.max(this.durable, ended)
  }

  private setTimer(): void {
    const { environment, settings } = this.vault
    const fire = (): void => {
      this.cancelTimer = undefined
      this.flush().catch((error: unknown) => this.onTimerFailure(error))
    }
    this.cancelTimer = environment.setTimer(fire, Math.min(settings.idleMs, MAX_DELAY_MS))
  }

  /**
   * The commits are still in memory. A full disk may have room later, and a removed file can still be backed up.
   * Anything else ends the handle.
   */
  private onTimerFailure(error: unknown): void {
    const { device } = this.vault
    if (!isDiskFull(error, this.vault) || this.stopped) {
      if (error !== device.removal) device.poison(error)
    } else if (this.cancelTimer === undefined) {
      this.setTimer()
    }
  }

  /** Resolves when no flush is running. */
  async settled(): Promise<void> {
    await this.queue
  }

  stop(): void {
    this.stopped = true
    this.cancelTimer?.()
  }
}
