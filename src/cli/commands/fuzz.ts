import { type Command, InvalidArgumentError } from 'commander'
import { quote } from '../../base/arguments.js'
import { withCommas } from '../../base/words.js'
import type { CampaignResult, Shard } from '../../campaign/run.js'
import { parseCount, parseDuration, parsePath } from '../arguments/parsers.js'
import { CommandError, EXIT_CODES } from '../failure.js'
import { type JsonFlag, report, table } from '../output/print.js'
import { withProgress } from '../output/progress.js'
import { chooseDestination } from '../streams/destination.js'

interface Flags extends JsonFlag {
  time?: number
  images?: number
  rounds?: number
  seed: number
  shard?: Shard
  case?: string
  list?: boolean
  report?: string
}

const DEFAULT_TIME_MS = 60_000

const EXAMPLES = `
Examples:
  pageseal fuzz --time 30s --report crash.html
  pageseal fuzz --images 1000000
  pageseal fuzz --time 10m --seed 7 --shard 2/4
  pageseal fuzz --case rotation/sealed --rounds 3`

export function addFuzz(program: Command): void {
  const summary = 'Crash the engine on simulated media, and check what it recovers'
  const details = 'It stops at the first failure or bound, by default after 60 seconds. A failure has exit code 1.'
  program
    .command('fuzz')
    .summary(summary)
    .description(`${summary}. ${details}`)
    .option('--time <duration>', 'stop after this long, such as 90s, 10m or 2h', parseDuration)
    .option('--images <count>', 'stop once this many crash images have been checked', parsePositive)
    .option('--rounds <count>', 'stop once each case has run this many times', parsePositive)
    .option('--seed <number>', 'decides the workloads and the crashes', parseCount, 1)
    .option('--shard <i/n>', 'run part i of n; give all parts the same seed', parseShard)
    .option('--case <words>', 'only the cases whose names have these words, joined by slashes')
    .option('--list', 'print the names of the cases and run nothing')
    .option('--report <path>', 'a new HTML file that shows the failure, or else one crash', parsePath)
    .option('--json', 'print results and errors as JSON')
    .addHelpText('after', EXAMPLES)
    .action(fuzz)
}

function parsePositive(text: string): number {
  if (parseCount(text) === 0) throw new InvalidArgumentError('Give 1 or more.')
  return Number(text)
}

function parseShard(text: string): Shard {
  const [index, count] = /^(\d{1,4})\/(\d{1,4})$/.exec(text)?.slice(1).map(Number) ?? [0, 0]
  if (index < 1 || index > count) throw new InvalidArgumentError('Give a part from 1/n to n/n, such as 2/4.')
  return { index, count }
}

async function fuzz(flags: Flags): Promise<void> {
  // Loaded here, so that the other commands start without the simulator.
  const { CASES, selectCases } = await import('../../campaign/cases.js')
  const { runCampaign } = await import('../../campaign/run.js')
  const cases = flags.case === undefined ? CASES : selectCases(flags.case)
  if (cases.length === 0) throw new CommandError('USAGE', `No case matches ${quote(flags.case!)}; --list names them`)
  const names = cases.map(({ name }) => name)
  if (flags.list) return report(flags, { cases: names }, names)
  if (flags.report === '-') throw new CommandError('USAGE', 'The results go to standard output; give --report a file')

  const { seed, shard, images, rounds } = flags
  const timeBudgetMs = flags.time ?? (images === undefined && rounds === undefined ? DEFAULT_TIME_MS : undefined)
  const trials = rounds && (rounds * cases.length) / (shard?.count ?? 1)
  if (rounds !== undefined && rounds * cases.length < (shard?.index ?? 1)) {
    throw new CommandError('USAGE', 'There are too few trials for this shard to get one; give more --rounds')
  }
  const run = async (): Promise<CampaignResult> => {
    const result = await withProgress('Checking crash images', (advance) =>
      runCampaign(cases, {
        ...{ seed, shard, images, rounds, timeBudgetMs },
        onProgress(totals) {
          const part = (done: number, bound: number = Infinity): number => done / bound
          const parts = [part(totals.elapsedMs, timeBudgetMs), part(totals.images, images), part(totals.trials, trials)]
          advance(Math.max(...parts), 1)
        },
      }),
    )
    if (result.shown?.failure) process.exitCode = EXIT_CODES.INTERNAL[0]
    return result
  }

  if (flags.report === undefined) return reportResult(flags, await run())
  // The file is made first, so that a path that cannot be written does not cost a whole run.
  let result: CampaignResult | undefined
  try {
    await chooseDestination(flags.report, []).fill(async (write) => {
      result = await run()
      await write(Buffer.from(result.shown?.html() ?? ''))
    })
  } catch (error) {
    if (result !== undefined) await reportResult({ ...flags, report: undefined }, result)
    throw error
  }
  await reportResult(flags, result!)
}

function reportResult(flags: Flags, { shown, ...totals }: CampaignResult): Promise<void> {
  const [elapsedMs, cpuMs] = [Math.round(totals.elapsedMs), Math.round(totals.cpuMs)]
  const imagesPerCpuSecond = Math.round((1000 * totals.images) / Math.max(1, cpuMs))
  const failure = shown?.failure && {
    case: shown.caseName,
    seed: shown.seed,
    trace: shown.failure.message,
    replay: `pageseal fuzz --case ${shown.caseName} --seed ${shown.seed} --rounds 1`,
  }
  const { seed, shard, report: path } = flags
  const rows = [
    ['seed', `${seed}${shard ? `, shard ${shard.index}/${shard.count}` : ''}`],
    ['trials', withCommas(totals.trials)],
    ['images', withCommas(totals.images)],
    ['distinct images', withCommas(totals.distinctImages)],
    ['runs with an I/O fault', withCommas(totals.faultRuns)],
    ['time', `${(elapsedMs / 1000).toFixed(1)} s, ${(cpuMs / 1000).toFixed(1)} s of CPU`],
    ['rate', `${withCommas(imagesPerCpuSecond)} images per CPU second`],
    ...(path === undefined ? [] : [['report', quote(path)]]),
  ]
  // The trace's own "Replay" line is for callers of `explore`, so it is replaced by a command.
  const verdict = failure
    ? [`Failed: ${failure.case}`, failure.trace.replace(/\nReplay: .*/, ''), `Replay: ${failure.replay}`]
    : [totals.images > 0 ? 'Passed: every image that was checked recovered correctly' : 'Nothing was checked']
  const data = { ok: !failure, seed, shard, ...totals, elapsedMs, cpuMs, imagesPerCpuSecond, report: path, failure }
  return report(flags, data, [...table(rows), '', ...verdict])
}
