import type { Settings } from '../options.js'
import { atomsOf, isEmpty, type Mask, rangeMask } from '../power-cut/masks.js'
import { keep, lostAtoms, obeyOrder, type Outcome, storesOf } from '../power-cut/outcome.js'
import type { Moment } from '../power-cut/tracker.js'
import { type Crash, lineage, type Run } from './run.js'
import { Search } from './search.js'

/** Shrinking one crash gives up after this many checks, and keeps what it has. */
const MAX_CHECKS = 2000
const MAX_CHECKS_PER_ATTEMPT = 200

/** Lost atoms that one attempt lets survive together: a whole store, a piece, a block or one atom. */
type Unit = (readonly [piece: number, atoms: Mask])[]

/**
 * Lets as many of each crash's lost writes survive as it can while some check still fails. Returns that failing run.
 */
export async function shrink(settings: Settings, failed: Run): Promise<Run> {
  for (let level = 1; level < lineage(failed).length; level++) {
    const crash = lineage(failed)[level].start.after!
    if (crash.outcome) failed = await shrinkCrash(settings, failed, crash, level)
  }
  return failed
}

async function shrinkCrash(settings: Settings, failed: Run, crash: Crash, level: number): Promise<Run> {
  const { moment } = crash
  let best = crash.outcome!
  let checks = 0

  // A different image gives a different recovery, so any later crash has to be searched for again.
  async function attempt(outcome: Outcome): Promise<boolean> {
    if (checks >= MAX_CHECKS) return false
    const depth = lineage(failed).length - 1
    const search = new Search({ ...settings, depth, maxImages: Infinity, timeBudgetMs: Infinity })
    const run = await search.recover({ ...crash, outcome }, level, MAX_CHECKS_PER_ATTEMPT, -1)
    checks += search.checks
    if (run === undefined) return false
    failed = run
    best = outcome
    return true
  }

  /** Tries to keep all of the units at once, and failing that each half of them. */
  async function tryKeeping(units: Unit[]): Promise<void> {
    if (units.length === 0 || checks >= MAX_CHECKS) return
    const outcome = { ...best, kept: [...best.kept] }
    for (const [index, atoms] of units.flat()) keep(moment, outcome, index, atoms)
    const { tear } = outcome
    if (tear && outcome.kept[tear.piece]?.[Math.floor(tear.start / moment.rules.blockBytes)]) outcome.tear = undefined
    if ((await attempt(obeyOrder(moment, outcome, 'keeping'))) || units.length === 1) return
    await tryKeeping(units.slice(units.length >> 1))
    await tryKeeping(units.slice(0, units.length >> 1))
  }

  if (best.tear) await attempt({ ...best, tear: undefined })
  if (best.resizes < moment.resizes.length) await attempt({ ...best, resizes: moment.resizes.length })
  await tryKeeping(
    storesOf(moment)
      .map((store) => lostOf(moment, best, store))
      .filter((unit) => unit.length > 0),
  )
  const everyPiece = [...moment.pieces.keys()]
  await tryKeeping(lostOf(moment, best, everyPiece).map((lost) => [lost]))
  for (const unitBytes of new Set([moment.rules.blockBytes, moment.rules.atomBytes])) {
    await tryKeeping(lostOf(moment, best, everyPiece).flatMap(([index, lost]) => split(moment, index, lost, unitBytes)))
  }
  return failed
}

function lostOf(moment: Moment, outcome: Outcome, pieces: number[]): Unit {
  return pieces.map((index) => [index, lostAtoms(moment, outcome, index)] as const).filter(([, lost]) => !isEmpty(lost))
}

function split({ rules }: Moment, index: number, lost: Mask, unitBytes: number): Unit[] {
  const starts = new Set(atomsOf(rules, lost).map((at) => at - (at % unitBytes)))
  return [...starts].map((start) => [[index, rangeMask(rules, start, start + unitBytes)]])
}
