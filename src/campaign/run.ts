// A campaign goes through its cases in rounds. A trial depends only on its case and its round's seed, never on the
// budget or the shard, so any one of them can be run again alone.
import { markup } from '../crash/html/markup.js'
import { explore, renderReport, type Report } from '../crash/index.js'
import { Random } from '../crash/simulation/random.js'
import type { Case, Reach } from './case.js'

/** Shard `index` of `count`, from 1. Together the shards run each trial once. */
export interface Shard {
  readonly index: number
  readonly count: number
}

export interface Totals {
  /** Images that were recovered and checked. */
  images: number
  /** The same, counting equal bytes once in each trial. Every trial has its own keys. */
  distinctImages: number
  trials: number
  /** Runs of a workload with an injected I/O fault. */
  faultRuns: number
  elapsedMs: number
  /** The CPU time of all threads of the process. */
  cpuMs: number
  /** How often the checks met each situation that they count. */
  readonly reached: Record<string, number>
}

/** The campaign ends at its first failure, or at the first of its bounds. Without one it runs a single round. */
export interface CampaignOptions {
  seed: number
  timeBudgetMs?: number
  /** No trial starts once this many images have been checked. */
  images?: number
  rounds?: number
  shard?: Shard
  /** Multiplies the images of each trial. A replay needs the same value. */
  scale?: number
  /** Called a few times a second. */
  onProgress?(totals: Readonly<Totals>, caseName: string): void
  onTrial?(trial: FinishedTrial): void
}

export interface FinishedTrial {
  readonly caseName: string
  /** A campaign of this case alone, with this seed, starts with this trial. */
  readonly seed: number
  /** Its message is the trace. */
  readonly failure?: Error
  /** Absent if the workload failed before anything crashed it. */
  readonly report?: Report
  html(): string
}

export interface CampaignResult extends Totals {
  /** The trial that failed, or else the first. */
  readonly shown: FinishedTrial | undefined
}

const PROGRESS_MS = 200

export async function runCampaign(cases: readonly Case[], options: CampaignOptions): Promise<CampaignResult> {
  const { timeBudgetMs = Infinity, images = Infinity, scale = 1, onProgress, onTrial } = options
  const totals: Totals = { images: 0, distinctImages: 0, trials: 0, faultRuns: 0, elapsedMs: 0, cpuMs: 0, reached: {} }
  const [startMs, startCpu] = [performance.now(), process.cpuUsage()]
  const reach: Reach = (situation) => {
    totals.reached[situation] = (totals.reached[situation] ?? 0) + 1
  }
  const readClocks = (): void => {
    const { user, system } = process.cpuUsage(startCpu)
    totals.cpuMs = (user + system) / 1000
    totals.elapsedMs = performance.now() - startMs
  }

  let shown: FinishedTrial | undefined
  for (const [next, seed] of schedule(cases, options)) {
    if (totals.images >= images || totals.elapsedMs >= timeBudgetMs) break
    const onCheck = (checks: number): void => {
      if (onProgress === undefined || performance.now() - startMs < totals.elapsedMs + PROGRESS_MS) return
      readClocks()
      onProgress({ ...totals, images: totals.images + checks }, next.name)
    }
    const bounds = { maxImages: Math.ceil(next.images * scale), timeBudgetMs: timeBudgetMs - totals.elapsedMs }
    const trial = await runTrial(next, seed, bounds, reach, onCheck)
    totals.trials++
    totals.images += trial.report?.checks ?? 0
    totals.distinctImages += trial.report?.states ?? 0
    totals.faultRuns += trial.report?.faultRuns ?? 0
    readClocks()
    onTrial?.(trial)
    if (trial.failure) return { ...totals, shown: trial }
    onProgress?.(totals, next.name)
    shown ??= trial
  }
  return { ...totals, shown }
}

/** Each round is shuffled, so that a short run meets all kinds of case and no shard always has the slow ones. */
function* schedule(cases: readonly Case[], options: CampaignOptions): Generator<[Case, number]> {
  const { seed, timeBudgetMs, images, shard = { index: 1, count: 1 } } = options
  const { rounds = timeBudgetMs === undefined && images === undefined ? 1 : Infinity } = options
  const random = new Random(`${seed}/campaign`)
  for (let round = 0, turn = 0; round < rounds && cases.length > 0; round++) {
    const roundSeed = round === 0 ? seed : random.next()
    for (const next of random.some(cases, cases.length)) {
      if (turn++ % shard.count === shard.index - 1) yield [next, roundSeed]
    }
  }
}

async function runTrial(
  { name, build }: Case,
  seed: number,
  bounds: { maxImages: number; timeBudgetMs: number },
  reach: Reach,
  onCheck: (checks: number) => void,
): Promise<FinishedTrial> {
  const random = new Random(`${seed}/${name}`)
  const ownSeed = random.next() * 2 ** 16 + random.below(2 ** 16)
  let checks = 0
  try {
    const { options, labels } = build(ownSeed, reach)
    const check: typeof options.check = (...parameters) => {
      onCheck(checks++)
      return options.check(...parameters)
    }
    const report = await explore({ warnings: false, ...options, ...bounds, seed: ownSeed, check })
    const html = (): string => renderReport(report, { ...labels, title: `${name}, round seed ${seed}` })
    return { caseName: name, seed, failure: report.failure, report, html }
  } catch (cause) {
    const detail = cause instanceof Error ? cause.stack : String(cause)
    const failure = new Error(`The workload failed without a crash: ${detail}`, { cause })
    const html = (): string =>
      markup`<!doctype html><meta charset="utf-8"><title>${name}</title><pre>${failure.message}</pre>`.text
    return { caseName: name, seed, failure, html }
  }
}
