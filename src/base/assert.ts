import { PagesealError } from './errors.js'

/** The device that a broken invariant takes out of use. */
export interface Poisonable {
  /** Refuses all further use, and returns the error to throw. */
  poison(error: unknown): PagesealError
}

/**
 * Checks one of the numbered invariants that head the engine's files, such as `C2`. Call it before the write that
 * rests on the invariant: a handle that has broken one no longer knows the file, so it must write nothing more.
 */
export function assertInvariant(holds: boolean, name: string, device: Poisonable): void {
  if (holds) return
  throw device.poison(
    new PagesealError('IO', `Invariant ${name} is broken, which is a bug in Pageseal; please report it`),
  )
}
