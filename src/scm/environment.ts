import { randomFillSync } from 'node:crypto'
import { secretBytes } from '../base/bytes.js'
import type { Medium } from './media/medium.js'

/** Describes costly work whose result depends on nothing but `inputs` and the bytes of the medium in `range`. */
export interface Computation {
  readonly name: string
  readonly inputs: readonly (string | number | object)[]
  readonly range?: { readonly offset: number; readonly length: number }
}

/** Runs computations. Since their results depend on their descriptions alone, it may return an earlier one. */
export interface Computer {
  /** Nobody may change the result. */
  compute<T>(computation: Computation, run: () => T): T
  /** For work that may yield a key. The key is the caller's to wipe. */
  computeKey(computation: Computation, run: () => Promise<Uint8Array | undefined>): Promise<Uint8Array | undefined>
}

/** What the engine takes from the world beside its medium. A simulated medium replaces it, so that a run replays. */
export interface Environment extends Computer {
  /** The source of every key, salt and nonce. */
  randomFill(target: Uint8Array): void
  /** Milliseconds since the epoch. */
  now(): number
  /** Calls back once, later, without keeping the process alive. Returns a function that cancels. */
  setTimer(callback: () => void, delayMs: number): () => void
  /** Calls back when the thread exits. Returns a function that cancels. */
  onExit(callback: () => void): () => void
}

/**
 * The property under which a medium carries its own environment. The symbol is not registered and the package does
 * not export it, so no option, variable or file can select predictable randomness: only a simulated medium can.
 */
export const ENVIRONMENT: unique symbol = Symbol('pageseal.environment')

/** The longest delay that `setTimeout` honours. Given more, it fires after one millisecond. */
export const MAX_TIMER_MS = 2 ** 31 - 1

const exitCallbacks = new Set<() => void>()

function runExitCallbacks(): void {
  for (const callback of [...exitCallbacks].reverse()) {
    try {
      callback()
    } catch (error) {
      // `process.emitWarning` would print on a later tick, and at exit there is none.
      console.error(`pageseal: could not close a file at exit: ${(error as Error).message}`)
      process.exitCode ||= 1
    }
  }
}

let listening = false

const REAL: Environment = {
  compute: (_, run) => run(),
  computeKey: (_, run) => run(),
  randomFill(target) {
    randomFillSync(target)
  },
  now: () => Date.now(),
  setTimer(callback, delayMs) {
    const timer = setTimeout(callback, delayMs).unref()
    return () => clearTimeout(timer)
  },
  onExit(callback) {
    if (!listening) {
      listening = true
      // The application's exit listeners may still write, so ours moves behind them once the event loop is empty.
      process.on('exit', runExitCallbacks)
      process.on('beforeExit', () => process.off('exit', runExitCallbacks).on('exit', runExitCallbacks))
    }
    exitCallbacks.add(callback)
    return () => {
      exitCallbacks.delete(callback)
    }
  },
}

export function environmentOf(medium: Medium): Environment {
  return (medium as { [ENVIRONMENT]?: Environment })[ENVIRONMENT] ?? REAL
}

export function randomBytes(environment: Environment, length: number): Uint8Array {
  const bytes = secretBytes(length)
  environment.randomFill(bytes)
  return bytes
}
