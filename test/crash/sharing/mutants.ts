// Drops what a turn does for invariant S5, by wrapping the medium. The engine has no switch for it.
import { sharingTrial } from '../../../src/campaign/sharing/trial.js'
import { intercept } from '../../../src/crash/index.js'
import { exploreMutant, stackFrames } from '../mutation.js'

export const memo = new Map()

/** The engine's functions on the stack, innermost first, of the one handle that makes this operation. */
function callers() {
  const frames = stackFrames()
  const isIn = (frame, folder) => new RegExp(`src[\\\\/]${folder}[\\\\/.]`).test(frame.getFileName() ?? '')
  const own = frames.slice(frames.findIndex((frame) => isIn(frame, 'scm')))
  const end = own.findIndex((frame) => isIn(frame, 'campaign'))
  return own
    .slice(0, end < 0 ? undefined : end)
    .filter((frame) => !frame.isAsync() && isIn(frame, '(transactions|scm[\\\\/]superblock)'))
    .map((frame) => [frame.getTypeName(), frame.getFunctionName()].filter(Boolean).join('.'))
}

/** For an operation that a turn makes before or after its work, what the turn has called. Otherwise undefined. */
function siteOf(kind) {
  const names = callers()
  const begin = names.indexOf('Turns.begin')
  if (begin >= 0) return names[begin - 1] ?? kind
  const run = names.indexOf('Turns.run')
  return run >= 0 && !names.includes('Turns.runHeld') ? names[run - 1] : undefined
}

/** Explores a script, asking `drops` about each site, and returns what a check threw. */
export async function mutate(script, width, drops) {
  const search = { model: 'pmem-words', maxImagesPerPoint: width, seed: width, memo, warnings: false }
  const { options } = sharingTrial(script, search)
  const dropping = (medium, mark) => {
    return intercept(medium, ({ kind }, proceed) => {
      const site = siteOf(kind)
      if (site !== undefined && drops(site)) mark('dropped')
      else proceed()
    })
  }
  return exploreMutant(options, dropping)
}
