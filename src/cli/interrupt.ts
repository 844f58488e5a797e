// On a signal the command runs its cleanups, newest first. It then dies of that signal, so that a shell loop stops.
import { constants } from 'node:os'
import { setImmediate } from 'node:timers/promises'

type Cleanup = () => void | Promise<void>

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const
const cleanups: Cleanup[] = []
let interrupted = false

/** After a signal the work fails in ways that are not worth reporting. */
export function isInterrupted(): boolean {
  return interrupted
}

/** Throws if a signal has come, even one whose handler has not had its turn yet. */
export async function checkNotInterrupted(): Promise<void> {
  // The first turn may start after the event loop has polled for signals.
  await setImmediate()
  await setImmediate()
  if (interrupted) throw new Error('Interrupted')
}

/** Runs `work`, and `cleanup` if a signal comes meanwhile. A signal is seen only when `work` awaits. */
export async function onInterrupt<T>(cleanup: Cleanup, work: () => Promise<T>): Promise<T> {
  cleanups.push(cleanup)
  try {
    return await work()
  } finally {
    cleanups.splice(cleanups.lastIndexOf(cleanup), 1)
  }
}

/** Runs `work`, and then `cleanup` once, however it ends: by a result, an error or a signal. */
export function withCleanup<T>(cleanup: Cleanup, work: () => Promise<T>): Promise<T> {
  let cleaning: Promise<void> | undefined
  const run = async (): Promise<void> => cleanup()
  const once = (): Promise<void> => {
    cleaning ??= run()
    return cleaning
  }
  return onInterrupt(once, async () => {
    try {
      return await work()
    } finally {
      await once()
    }
  })
}

/** Calls `onFailure` for a cleanup that fails. Further signals are ignored, since sealing must not be cut short. */
export function handleSignals(onFailure: (error: unknown) => void): void {
  const stop = async (signal: (typeof SIGNALS)[number]): Promise<void> => {
    if (interrupted) return
    interrupted = true
    for (const cleanup of cleanups.toReversed()) {
      try {
        await cleanup()
      } catch (error) {
        onFailure(error)
      }
    }
    if (process.platform !== 'win32') process.removeAllListeners(signal).kill(process.pid, signal)
    // Reached where the signal does not kill: on Windows, and as the first process of a container.
    process.exit(128 + constants.signals[signal])
  }
  for (const signal of SIGNALS) process.on(signal, () => stop(signal))
}
