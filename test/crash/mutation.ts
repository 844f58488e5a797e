// What the tests that drop one of the engine's writes or syncs have in common.
import { explore } from '../../src/crash/index.js'

/** V8's call sites, innermost first. */
export function stackFrames() {
  const { prepareStackTrace, stackTraceLimit } = Error
  Object.assign(Error, { prepareStackTrace: (_, frames) => frames, stackTraceLimit: 40 })
  const frames = new Error().stack
  Object.assign(Error, { prepareStackTrace, stackTraceLimit })
  return frames
}

/**
 * Explores with the medium that `dropping` makes, and returns what a check threw. `dropping` marks each drop with
 * 'dropped'. Images from before the first are the sound engine's, and are skipped.
 */
export async function exploreMutant(options, dropping) {
  // Once one image has failed everything does, which spares the shrinking and the trace.
  let caught
  const { failure } = await explore({
    ...options,
    workload: (medium, mark) => caught || options.workload(dropping(medium, mark), mark),
    async check(medium, marks, mark) {
      if (caught) throw caught
      const own = marks.filter((text) => text !== 'dropped')
      if (own.length < marks.length)
        await options.check(medium, own, mark).catch((error) => Promise.reject((caught = error)))
    },
  })
  // A failure that no crash after the drop has caused proves nothing.
  if (failure && !caught) throw failure
  return caught
}
