import { PagesealError } from '../base/errors.js'
import type { Vault } from '../file/vault.js'
import type { Frames } from '../pagemap/frames.js'
import { Sweeper } from '../scm/sweeper.js'
import type { BufferKeeper } from './buffer/keeper.js'

/** With more operations than this in one period a handle is busy, and merging early would only make it write more. */
const MAX_QUIET_OPERATIONS = 100

export interface IdleParts {
  readonly frames: Frames
  readonly keeper: BufferKeeper
  /** Does a step of merging. Returns false if there is none to do. */
  mergeSome(): boolean
}

/**
 * What the timer does every `idleMs`, while there is plaintext: it merges if writes are few, and then erases or seals
 * what is idle.
 */
export class IdleWork {
  private readonly parts: IdleParts
  private readonly sweeper: Sweeper
  private readonly erasers: (() => void)[] = []
  private operations: number = 0
  private isMerging: boolean = false

  constructor({ environment, settings, device }: Vault, parts: IdleParts) {
    this.parts = parts
    this.sweeper = new Sweeper(environment, settings.idleMs, {
      begin: () => {
        this.isMerging = this.operations <= MAX_QUIET_OPERATIONS
        this.operations = 0
        return true
      },
      step: () => this.tryMerging() || parts.frames.sweepSome(),
      end: () => {
        parts.keeper.sweep()
        this.eraseCopies()
        return parts.frames.used + parts.keeper.plaintextPages > 0
      },
      fail: (error) => device.poison(error),
    })
  }

  /** Call it when there is plaintext. */
  arm(): void {
    this.sweeper.arm()
  }

  noteOperation(): void {
    this.operations++
  }

  /** Has `erase` called after each round and at close, for plaintext that was copied out of the frames. */
  alsoErase(erase: () => void): void {
    this.erasers.push(erase)
  }

  unnoticed<T>(work: () => T): T {
    const { frames, keeper } = this.parts
    return frames.unnoticed(() => keeper.unnoticed(work))
  }

  private tryMerging(): boolean {
    try {
      this.isMerging &&= this.operations <= MAX_QUIET_OPERATIONS && this.unnoticed(this.parts.mergeSome)
    } catch (error) {
      // The commits are safe in the log. The next call that needs the merge meets the error itself.
      if (!(error instanceof PagesealError)) throw error
      this.isMerging = false
    }
    return this.isMerging
  }

  private eraseCopies(): void {
    for (const erase of this.erasers) erase()
  }

  /** Stops the timer, and erases all plaintext. */
  destroy(): void {
    this.sweeper.stop()
    this.parts.frames.destroy()
    this.parts.keeper.destroy()
    this.eraseCopies()
  }
}
