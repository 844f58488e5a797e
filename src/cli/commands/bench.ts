import { type Command, Option } from 'commander'
import { quote } from '../../base/arguments.js'
import { jsonReport } from '../../bench/json-report.js'
import { applySettings, JobOptions, needsValue } from '../../bench/options.js'
import { type Plan, planJobs } from '../../bench/plan.js'
import { runPlan } from '../../bench/runner.js'
import { GLOBAL, JobError, parseFlags, parseJobFile } from '../../bench/sections.js'
import { textReport } from '../../bench/text-report.js'
import { CommandError } from '../failure.js'
import { withCleanup } from '../interrupt.js'
import { type JsonFlag, report, warn } from '../output/print.js'
import { withProgress } from '../output/progress.js'
import { readSmallFile } from '../streams/input.js'
import { badLine, decodeText } from '../streams/text.js'

interface Flags extends JsonFlag {
  outputFormat: 'normal' | 'json'
}

const MAX_JOB_FILE_BYTES = 256 * 1024
const SIZES = ['bs', 'blocksize', 'size', 'io_size', 'io_limit', 'offset', 'offset_increment', 'max_plaintext']

const HELP = `
Job options, as --option=value or in a job file:
  name                 starts a job; flags before the first are for all jobs
  rw                   read (default), write, randread, randwrite, rw, randrw
  rwmixread            the percentage of reads in rw and randrw (default: 50)
  bs, size             of one operation (default: 4k), and of each thread's range
  numjobs              threads, up to 31 at once
  runtime, time_based  stop after this long; and repeat until then
  fsync, end_fsync     persist after every N writes; and at the end
  random_distribution  random (default: each block once a pass) or zipf:THETA
  verify               crc32c or any other checksum: every byte is compared
  directory, filename  where to make the file, which must not exist

Also as in fio:
  description, do_verify, fdatasync, group_reporting, gtod_reduce, invalidate,
  io_size, kb_base, loops, new_group, norandommap, offset, offset_increment,
  percentile_list, pre_read, ramp_time, randrepeat, randseed, rwmixwrite,
  stonewall, sync; and with these values only: buffered=1, direct=0, iodepth=1,
  ioengine=psync or sync, nrfiles=1, thread=1, unlink=1, verify_fatal=1

Pageseal's own:
  mode                 sealed (default) or in-place
  medium               auto (default), pmem or file
  engine               auto (default), native, node or noble
  max_plaintext        the most plaintext held at once (default: 64m)
  end_seal             put the final seal inside the timing

Examples:
  pageseal bench --rw=randread --size=256m --runtime=5 --time_based
  pageseal bench --rw=randwrite --size=64m --numjobs=2 --verify=crc32c
  pageseal bench --rw=write --size=1g --directory=/dev/shm --medium=pmem --end_seal
  pageseal bench jobs.fio --output-format=json`

export function addBench(program: Command): void {
  const summary = "Measure a region's speed, with fio's options and job files"
  const details =
    'It makes its own file under a random key, and removes it. An option that it cannot honour is refused.'
  const format = new Option('--output-format <format>', "json has fio's field names and units")
  program
    .command('bench')
    .summary(summary)
    .description(`${summary}. ${details}`)
    .usage('[options] [job options] [job file]')
    // Job options depend on their order, and share their parser with job files.
    .argument('[words...]')
    .allowUnknownOption()
    .addOption(format.choices(['normal', 'json']).default('normal'))
    .option('--json', 'print results and errors as JSON')
    .addHelpText('after', HELP)
    .action((words: string[], flags: Flags) => bench(words, flags, program.version() ?? ''))
}

async function bench(words: string[], flags: Flags, version: string): Promise<void> {
  const plan = await readPlan(words).catch((error: unknown) => {
    if (!(error instanceof JobError)) throw error
    throw error.line === undefined ? new CommandError('USAGE', error.message) : badLine(error.line, error.message)
  })
  if (!flags.json) warnOfUnits(plan)
  const controller = new AbortController()
  const running = runPlan(plan, controller.signal)
  const finish = async (): Promise<void> => {
    controller.abort()
    await Promise.allSettled([running])
  }
  const results = await withCleanup(finish, () => withProgress('Running jobs', () => running)).catch(explainExisting)
  const json = flags.json || flags.outputFormat === 'json'
  await report({ json }, jsonReport(plan, results, version), textReport(results))
}

async function readPlan(words: string[]): Promise<Plan> {
  const { sections, paths } = parseFlags(words, needsValue)
  const hasJob = sections.some(({ name }) => name !== GLOBAL)
  if (paths.length === 0) return planJobs(hasJob ? sections : [...sections, { name: 'bench', settings: [] }])
  // A bad flag is reported first, since its value may be the word that was taken for a path.
  for (const { settings } of sections) applySettings(new JobOptions(), settings)
  if (paths.length > 1 || hasJob) throw new JobError('Give either one job file, or jobs that start with --name')
  const text = [...decodeText([await readSmallFile(paths[0], 'job file', MAX_JOB_FILE_BYTES)])].join('')
  return planJobs([...sections, ...parseJobFile(text, process.env)])
}

/** fio reads `KiB` as 1000, which surprises, since every other command reads it as 1024. */
function warnOfUnits({ globals, stages }: Plan): void {
  const settings = [...globals, ...stages.flat().flatMap((task) => task.settings)]
  const odd = settings.find(({ key, value = '' }) => SIZES.includes(key) && /^\d+[kmgtp]ib?$/i.test(value))
  if (odd === undefined || settings.some(({ key }) => key === 'kb_base')) return
  warn(`As in fio, ${odd.key}=${odd.value} counts in thousands. For powers of 1024 write k, m or g`)
}

function explainExisting(error: unknown): never {
  const cause = (error as Error).cause as NodeJS.ErrnoException | undefined
  if (cause?.code !== 'EEXIST') throw error
  throw new CommandError('EXISTS', `${quote(cause.path ?? '')} exists, and bench uses only a file that it makes itself`)
}
