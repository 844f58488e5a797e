// Decides which threads run when, and on which bytes of which region. Every refusal comes before any file is made.
import { randomInt } from 'node:crypto'
import { join, resolve } from 'node:path'
import { PAGE_BYTES } from '../base/bytes.js'
import { scramble } from '../crash/simulation/random.js'
import { MAX_PAGES } from '../scm/layout.js'
import { applySettings, JobOptions, MAX_THREADS, readPercentOf } from './options.js'
import { cite, GLOBAL, JobError, type Section, type Setting } from './sections.js'
import { MAX_VERIFIED_BYTES, SECTOR_BYTES } from './verifier.js'

export interface RegionPlan {
  /** The file, or with `named` false the folder in which to make one. */
  readonly path: string
  readonly named: boolean
  readonly options: Pick<JobOptions, 'mode' | 'medium' | 'engine' | 'maxPlaintextBytes'>
  sizeBytes: number
}

/** One thread of a job. */
export interface Task {
  readonly options: JobOptions
  /** The job's own settings, as they were written. */
  readonly settings: readonly Setting[]
  readonly region: RegionPlan
  readonly startBytes: number
  readonly blocks: number
  readonly seed: number
  /** The number of its reporting group. */
  readonly group: number
}

export interface Plan {
  readonly globals: readonly Setting[]
  readonly regions: readonly RegionPlan[]
  /** The tasks of a stage run at the same time. Stonewalls divide the stages. */
  readonly stages: readonly (readonly Task[])[]
}

const MAX_TASKS = 1024
const MAX_SECTIONS = 4096
const MAX_BLOCKS = 2 ** 30
const DEFAULT_SEED = 0x89

export function planJobs(sections: readonly Section[]): Plan {
  if (sections.length > MAX_SECTIONS) throw new JobError(`There are more than ${MAX_SECTIONS} sections`)
  const regions = new Map<string, RegionPlan>()
  const stages: Task[][] = []
  let defaults = new JobOptions()
  let group = -1
  let count = 0
  for (const { name, line, settings } of sections) {
    if (name === GLOBAL) {
      defaults = applySettings(defaults, settings)
      continue
    }
    const options = applySettings({ ...defaults, name }, settings)
    const check = (problem: string | undefined): void => {
      if (problem === undefined) return
      throw new JobError(`${line === undefined ? 'Job' : 'job'} ${cite(options.name)} ${problem}`, line)
    }
    check(problemOfJob(options))
    if (count === 0 || options.stonewall) stages.push([])
    if (count === 0 || options.stonewall || options.newGroup) group++
    const stage = stages[stages.length - 1]
    const region = regionFor(options, regions)
    for (let clone = 0; clone < options.threads; clone++) {
      if (++count > MAX_TASKS) check(`takes the run past ${MAX_TASKS} threads in all`)
      const task = { options, settings, region, group, seed: seedOf(options, count), ...place(options, region, clone) }
      check(problemOfTask(task, stage))
      stage.push(task)
    }
  }
  if (count === 0) throw new JobError('There is no job; add a section such as [job1] below [global]')
  if (stages.flat().some(({ options, region }) => options.verify && region.sizeBytes > MAX_VERIFIED_BYTES)) {
    throw new JobError(`verify takes a region of at most ${MAX_VERIFIED_BYTES / 2 ** 30} GiB`)
  }
  const globals = sections.flatMap(({ name, settings }) => (name === GLOBAL ? settings : []))
  return { globals, regions: [...regions.values()], stages }
}

function problemOfJob(options: JobOptions): string | undefined {
  const { sizeBytes, blockBytes, offsetBytes, incrementBytes } = options
  if (sizeBytes === undefined) return 'needs a size, such as size=64m'
  if (sizeBytes < blockBytes) return `has a size of ${sizeBytes} bytes, less than its bs of ${blockBytes}`
  if (sizeBytes / blockBytes > MAX_BLOCKS) return `has more than ${MAX_BLOCKS} blocks; raise bs`
  if (options.timeBased && options.runtimeMs === 0) return 'is time_based, and so needs a runtime'
  if (options.ioBytes !== undefined && options.loops > 1) return 'has both io_size and loops; give one of them'
  if (options.verify && [blockBytes, offsetBytes, incrementBytes].some((bytes) => bytes % SECTOR_BYTES !== 0)) {
    return `has verify, so its bs and offsets must be multiples of ${SECTOR_BYTES}`
  }
  return undefined
}

function problemOfTask(task: Task, stage: readonly Task[]): string | undefined {
  if (stage.length === MAX_THREADS) return `makes more than ${MAX_THREADS} threads at once; put a stonewall before it`
  if (task.region.sizeBytes > MAX_PAGES * PAGE_BYTES) {
    return `takes its region past ${(MAX_PAGES * PAGE_BYTES) / 2 ** 40} TiB`
  }
  if (JSON.stringify(task.region.options) !== JSON.stringify(regionOptionsOf(task.options))) {
    return 'shares its filename with an earlier job, so it needs the same mode, medium, engine and max_plaintext'
  }
  const rival = stage.find((other) => spoils(task, other) || spoils(other, task))
  if (rival === undefined) return undefined
  const whom = rival.options === task.options ? 'its other threads' : `job ${cite(rival.options.name)}`
  return `shares bytes with ${whom}, and verify cannot check what another thread is writing; use stonewall, offset_increment or no filename`
}

/** Whether `writer` changes bytes that `checker` verifies. */
function spoils(writer: Task, checker: Task): boolean {
  const endOf = ({ startBytes, blocks, options }: Task): number => startBytes + blocks * options.blockBytes
  if (writer.region !== checker.region || !checker.options.verify || readPercentOf(writer.options) === 100) return false
  return writer.startBytes < endOf(checker) && checker.startBytes < endOf(writer)
}

function regionOptionsOf({ mode, medium, engine, maxPlaintextBytes }: JobOptions): RegionPlan['options'] {
  return { mode, medium, engine, maxPlaintextBytes }
}

/**
 * Jobs with the same filename share a region. Jobs without one share a region, if they agree on its folder and options.
 */
function regionFor(job: JobOptions, regions: Map<string, RegionPlan>): RegionPlan {
  const named = job.filename !== undefined
  const path = resolve(join(job.directory ?? '', job.filename ?? ''))
  const options = regionOptionsOf(job)
  const key = JSON.stringify(named ? [path] : [path, options])
  const region = regions.get(key) ?? { path, named, options, sizeBytes: 0 }
  regions.set(key, region)
  return region
}

/** Where fio would give a thread a file of its own, it gets pages of its own at the end of the region. */
function place(options: JobOptions, region: RegionPlan, clone: number): Pick<Task, 'startBytes' | 'blocks'> {
  const { sizeBytes = 0, blockBytes, offsetBytes, incrementBytes } = options
  const startBytes = (region.named ? 0 : region.sizeBytes) + offsetBytes + clone * incrementBytes
  region.sizeBytes = Math.max(region.sizeBytes, Math.ceil((startBytes + sizeBytes) / PAGE_BYTES) * PAGE_BYTES)
  return { startBytes, blocks: Math.floor(sizeBytes / blockBytes) }
}

/** As in fio, `randseed` wins over `randrepeat=0`, and each thread has a sequence of its own. */
function seedOf({ seed, repeatable }: JobOptions, thread: number): number {
  const base = seed ?? (repeatable ? DEFAULT_SEED : randomInt(2 ** 32))
  return scramble(scramble(base) ^ scramble(Math.floor(base / 2 ** 32) + scramble(thread)))
}
