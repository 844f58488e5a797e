import { setImmediate } from 'node:timers/promises'
import type { Settings } from '../options.js'
import { enumerate } from '../power-cut/enumerate.js'
import { buildImage, type Outcome } from '../power-cut/outcome.js'
import { plannedOutcome } from '../power-cut/plan.js'
import { sample } from '../power-cut/sample.js'
import { type Moment, Tracker } from '../power-cut/tracker.js'
import { Random } from '../simulation/random.js'
import { Allowance } from './allowance.js'
import { type Crash, execute, type Run, startAfter } from './run.js'

/**
 * A recovery that is crashed at all gets at least this many images. A tight budget crashes fewer recoveries instead.
 */
const MIN_IMAGES_PER_RECOVERY = 12
const YIELD_EVERY_MS = 50

/** A depth-first walk over crashes, recoveries and crashes of those. Its methods return the first run that failed. */
export class Search {
  readonly images: Set<string> = new Set()
  checks: number = 0
  /** Crash points at which every image was tried, at which some were, and at which none was. */
  readonly points: { enumerated: number; sampled: number; skipped: number } = { enumerated: 0, sampled: 0, skipped: 0 }
  stoppedBy: 'maxImages' | 'timeBudgetMs' | undefined
  /** Whether any check has read its image, and whether any has returned false. */
  hasRead: boolean = false
  returnedFalse: boolean = false
  /** The recovery that the HTML report shows when no check fails. */
  example: Run | undefined
  private exampleScore: number = -1
  /** For an image with its marks: the most crashes that were still to come when it was checked. */
  private readonly visited: Map<string, number> = new Map()
  /** Gives each distinct list of marks a number, by the number of the list before its last mark and that mark. */
  private readonly markLists: Map<string, number> = new Map()
  private readonly settings: Settings
  private readonly deadlineMs: number
  private yieldedMs: number = performance.now()

  constructor(settings: Settings) {
    this.settings = settings
    this.deadlineMs = performance.now() + settings.timeBudgetMs
  }

  /** Crashes a run at each point from `firstPoint` on, with about `budget` checks. `level` crashes came before. */
  async crashEverywhere(run: Run, level: number, budget: number, firstPoint: number): Promise<Run | undefined> {
    const points = this.pointsOf(run, level, firstPoint)
    const tracker = new Tracker(run.start.moment)
    const random = new Random(`${run.start.name}/search`)
    const { depth, maxImagesPerRecovery } = this.settings
    const least = level + 1 < depth ? Math.min(MIN_IMAGES_PER_RECOVERY, maxImagesPerRecovery) : 0
    let marks = run.start.marks
    let marksId = marks.reduce((id, text) => this.extendMarks(id, text), 0)
    const allowance = new Allowance(budget, points.length, 1 + least, random)
    const firstCheck = this.checks
    let [applied, tried] = [0, 0]
    for (const point of points) {
      if (this.mustStop()) return undefined
      const { images: affordable, checks: share } = allowance.next(this.checks - firstCheck, tried)
      if (affordable === 0) {
        this.points.skipped++
        continue
      }
      for (; applied < point; applied++) {
        const event = run.events[applied]
        tracker.apply(event)
        if (event.text === undefined) continue
        marks = [...marks, event.text]
        marksId = this.extendMarks(marksId, event.text)
      }
      const moment = tracker.moment()
      const outcomes = this.outcomesAt(moment, level, affordable, random)
      tried += outcomes.length
      const lastCheckHere = this.checks + share
      for (const [index, outcome] of outcomes.entries()) {
        if (this.mustStop()) return undefined
        const below = Math.max(least, (lastCheckHere - this.checks) / (outcomes.length - index) - 1)
        const failed = await this.recover({ run, point, moment, marks, outcome }, level + 1, below, marksId)
        if (failed) return failed
      }
    }
    return undefined
  }

  /** Checks what crash number `level` left, and crashes that check in turn if the depth allows. */
  async recover(crash: Crash, level: number, budget: number, marksId: number): Promise<Run | undefined> {
    const { depth, maxImagesPerRecovery } = this.settings
    const { moment, outcome } = crash
    const image = outcome ? buildImage(moment, outcome) : moment.visible
    const key = image.key()
    // Only power cuts are skipped as duplicates. Two kills with one image may leave different writes pending.
    if (outcome) {
      const visit = `${marksId},${key}`
      if ((this.visited.get(visit) ?? -1) >= depth - level) return undefined
      this.visited.set(visit, depth - level)
    }
    this.images.add(key)
    this.checks++
    const run = await execute(this.settings, startAfter(crash, image, key))
    this.hasRead ||= run.wasRead
    this.returnedFalse ||= run.returnedFalse
    if (run.thrown) return run
    if (level === 1) this.considerExample(run, crash)
    if (performance.now() - this.yieldedMs > YIELD_EVERY_MS) {
      // Promises alone would starve signal handlers and progress timers.
      await setImmediate()
      this.yieldedMs = performance.now()
    }
    return level < depth ? this.crashEverywhere(run, level, Math.min(budget, maxImagesPerRecovery), 1) : undefined
  }

  mustStop(): boolean {
    if (this.checks >= this.settings.maxImages) this.stoppedBy ??= 'maxImages'
    else if (performance.now() >= this.deadlineMs) this.stoppedBy ??= 'timeBudgetMs'
    return this.stoppedBy !== undefined
  }

  /** A flush or a restart changes neither the possible images nor the marks, so no point follows one. */
  private pointsOf({ events }: Run, level: number, firstPoint: number): number[] {
    const points: number[] = []
    for (let point = firstPoint; point <= events.length; point++) {
      const kind = events[point - 1]?.kind
      if (kind !== 'flush' && kind !== 'restart') points.push(point)
    }
    const plan = this.settings.crashes?.[level]
    // A planned power cut must still happen after a kill whose recovery wrote nothing.
    if (plan && points.length === 0) points.push(0)
    return plan?.point === undefined ? points : [points[plan.point % points.length]]
  }

  /** The crashes to try at one point. An undefined entry stands for a kill. */
  private outcomesAt(moment: Moment, level: number, affordable: number, random: Random): (Outcome | undefined)[] {
    const { crashes, depth, kills, tearing, maxImagesPerPoint } = this.settings
    if (crashes) {
      this.points.sampled++
      return [crashes[level].kill ? undefined : plannedOutcome(moment, crashes[level])]
    }
    // With nothing pending, or no crash to follow, a kill is the power cut that loses nothing.
    const killMatters = kills && level + 1 < depth && moment.pieces.length + moment.resizes.length > 0
    const kill = killMatters && (affordable > 1 || random.chance(1 / 3))
    const limit = Math.min(maxImagesPerPoint, affordable - Number(kill))
    const all = enumerate(moment, limit, tearing)
    this.points[all && kill === killMatters ? 'enumerated' : 'sampled']++
    const outcomes = all ?? sample(moment, limit, tearing, random)
    return kill ? [...outcomes, undefined] : outcomes
  }

  private extendMarks(id: number, text: string): number {
    const key = `${id},${text}`
    if (!this.markLists.has(key)) this.markLists.set(key, this.markLists.size + 1)
    return this.markLists.get(key)!
  }

  /** Prefers the crash that gave recovery most to do, then one that lost something, then the latest. */
  private considerExample(run: Run, { moment, outcome, run: workload }: Crash): void {
    if (!outcome || workload.start.fault) return
    const lost = moment.pieces.some(({ pending }, index) => outcome.kept[index] !== pending)
    const score = 2 * run.events.length + Number(lost)
    if (score < this.exampleScore) return
    this.example = run
    this.exampleScore = score
  }
}
