// Every option of a job. One that is not in this table is refused, and so is a value that cannot be honoured.
import { PAGE_BYTES } from '../base/bytes.js'
import type { EngineName } from '../cipher/engine.js'
import { MAX_LANES, type Mode } from '../scm/layout.js'
import type { MediumChoice } from '../scm/media/open-device.js'
import { cite, JobError, type Setting } from './sections.js'
import * as parse from './values.js'

/** One lane stays with the thread that opens the region. */
export const MAX_THREADS: number = MAX_LANES - 1
const MAX_BLOCK_BYTES = 2 ** 28

const PATTERNS = ['read', 'write', 'randread', 'randwrite', 'rw', 'readwrite', 'randrw'] as const
const CHECKSUMS = 'md5 crc64 crc32 crc32c crc32c-intel crc16 crc7 xxhash sha1 sha256 sha512 meta'.split(' ')
const SHA3 = ['sha3-224', 'sha3-256', 'sha3-384', 'sha3-512']

/** What a job has unless it says otherwise. The defaults are fio's and the library's. */
export class JobOptions {
  name: string = ''
  description: string | undefined
  rw: (typeof PATTERNS)[number] = 'read'
  mixReadPercent: number = 50
  kbBase: number = 1024
  blockBytes: number = 4096
  sizeBytes: number | undefined
  ioBytes: number | undefined
  offsetBytes: number = 0
  incrementBytes: number = 0
  threads: number = 1
  loops: number = 1
  /** Zero is no limit. */
  runtimeMs: number = 0
  rampMs: number = 0
  timeBased: boolean = false
  writesPerPersist: number = 0
  syncWrites: boolean = false
  endPersist: boolean = false
  endSeal: boolean = false
  invalidate: boolean = true
  preRead: boolean = false
  zipfTheta: number | undefined
  randomMap: boolean = true
  repeatable: boolean = true
  seed: number | undefined
  verify: boolean = false
  readBack: boolean = true
  filename: string | undefined
  directory: string | undefined
  stonewall: boolean = false
  newGroup: boolean = false
  groupReporting: boolean = false
  latencies: boolean = true
  percentiles: readonly number[] = [1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 99, 99.5, 99.9, 99.95, 99.99]
  mode: Mode = 'sealed'
  medium: MediumChoice = 'auto'
  engine: EngineName | 'auto' = 'auto'
  maxPlaintextBytes: number | undefined
}

interface Definition {
  /** Whether the option may be given without a value, which then is 1. */
  readonly bare?: boolean
  read(text: string, kbBase: number): Partial<JobOptions>
}

const valued = (read: Definition['read']): Definition => ({ read })

const toggle = (read: (on: boolean) => Partial<JobOptions>): Definition => ({
  bare: true,
  read: (text) => read(parse.boolean(text)),
})

/** An option that is accepted with the values that describe what happens anyway. */
const fixed = (values: readonly string[], reason: string, bare: boolean = false): Definition => ({
  bare,
  read(text) {
    parse.choice(text, values, reason)
    return {}
  },
})

const DEFINITIONS: Record<string, Definition> = {
  name: valued((name) => ({ name })),
  description: valued((description) => ({ description })),
  rw: valued((text) => ({ rw: parse.choice(text, PATTERNS) })),
  rwmixread: valued((text) => ({ mixReadPercent: parse.integer(text, 0, 100) })),
  rwmixwrite: valued((text) => ({ mixReadPercent: 100 - parse.integer(text, 0, 100) })),
  kb_base: valued((text) => ({ kbBase: Number(parse.choice(text, ['1024', '1000'])) })),
  bs: valued((text, base) => ({ blockBytes: parse.sizeWithin(text, base, 1, MAX_BLOCK_BYTES) })),
  size: valued((text, base) => ({ sizeBytes: parse.size(text, base) })),
  io_size: valued((text, base) => ({ ioBytes: parse.size(text, base) || undefined })),
  offset: valued((text, base) => ({ offsetBytes: parse.size(text, base) })),
  offset_increment: valued((text, base) => ({ incrementBytes: parse.size(text, base) })),
  numjobs: valued((text) => ({ threads: parse.integer(text, 1, MAX_THREADS) })),
  loops: valued((text) => ({ loops: parse.integer(text, 1) })),
  runtime: valued((text) => ({ runtimeMs: parse.time(text) })),
  ramp_time: valued((text) => ({ rampMs: parse.time(text) })),
  time_based: toggle((timeBased) => ({ timeBased })),
  fsync: valued((text) => ({ writesPerPersist: parse.integer(text, 0) })),
  sync: valued((text) => ({ syncWrites: !/^[0n]/.test(parse.choice(text, ['0', '1', 'none', 'sync', 'dsync'])) })),
  end_fsync: toggle((endPersist) => ({ endPersist })),
  invalidate: toggle((invalidate) => ({ invalidate })),
  pre_read: toggle((preRead) => ({ preRead })),
  random_distribution: valued((text) => ({ zipfTheta: parse.distribution(text) })),
  norandommap: toggle((on) => ({ randomMap: !on })),
  randrepeat: toggle((repeatable) => ({ repeatable })),
  randseed: valued((text) => ({ seed: parse.integer(text, 0) })),
  // Every byte is compared, which finds whatever any of the checksums would.
  verify: valued((text) => ({ verify: parse.choice(text, [...CHECKSUMS, ...SHA3, '0']) !== '0' })),
  do_verify: toggle((readBack) => ({ readBack })),
  filename: valued((text) => ({ filename: parse.path(text) })),
  directory: valued((text) => ({ directory: parse.path(text) })),
  stonewall: toggle((stonewall) => ({ stonewall })),
  new_group: toggle((newGroup) => ({ newGroup })),
  group_reporting: toggle((groupReporting) => ({ groupReporting })),
  gtod_reduce: toggle((on) => ({ latencies: !on })),
  percentile_list: valued((text) => ({ percentiles: parse.percentiles(text) })),

  ioengine: fixed(['psync', 'sync'], 'reads and writes are synchronous calls'),
  iodepth: fixed(['1'], 'a thread has one call in flight, so raise numjobs instead'),
  direct: fixed(['0'], 'decrypted pages are always kept, as far as max_plaintext allows', true),
  buffered: fixed(['1'], 'decrypted pages are always kept, as far as max_plaintext allows', true),
  thread: fixed(['1'], 'jobs are always threads', true),
  nrfiles: fixed(['1'], 'a job has one file'),
  unlink: fixed(['1'], 'the file is always removed, since its key is not kept', true),
  verify_fatal: fixed(['1'], 'a mismatch always ends the run', true),

  mode: valued((text) => ({ mode: parse.choice(text, ['sealed', 'in-place']) })),
  medium: valued((text) => ({ medium: parse.choice(text, ['auto', 'pmem', 'file']) })),
  engine: valued((text) => ({ engine: parse.choice(text, ['auto', 'native', 'node', 'noble']) })),
  max_plaintext: valued((text, base) => ({ maxPlaintextBytes: parse.sizeWithin(text, base, PAGE_BYTES, 2 ** 31) })),
  end_seal: toggle((endSeal) => ({ endSeal })),
}

const ALIASES: Record<string, string> = {
  readwrite: 'rw',
  blocksize: 'bs',
  io_limit: 'io_size',
  timeout: 'runtime',
  fdatasync: 'fsync',
  wait_for_previous: 'stonewall',
}

function definitionOf(key: string): Definition | undefined {
  const name = Object.hasOwn(ALIASES, key) ? ALIASES[key] : key
  return Object.hasOwn(DEFINITIONS, name) ? DEFINITIONS[name] : undefined
}

export function needsValue(key: string): boolean {
  const definition = definitionOf(key)
  return definition !== undefined && !definition.bare
}

/** `inherited` with a section's settings on top. `kb_base` holds for its whole section, wherever it stands. */
export function applySettings(inherited: JobOptions, settings: readonly Setting[]): JobOptions {
  const options = { ...inherited }
  for (const setting of [...settings.filter(({ key }) => key === 'kb_base'), ...settings]) {
    Object.assign(options, readSetting(setting, options.kbBase))
  }
  return options
}

function readSetting({ key, value, line }: Setting, kbBase: number): Partial<JobOptions> {
  const definition = definitionOf(key)
  const label = line === undefined ? `--${key}` : key
  if (definition === undefined) {
    const near = key.toLowerCase().replaceAll('-', '_')
    const advice = definitionOf(near) ? `write it as ${near}` : '"pageseal help bench" lists those that are'
    throw new JobError(`${cite(label)} is not a supported option; ${advice}`, line)
  }
  const text = value ?? (definition.bare ? '1' : '')
  if (text === '') throw new JobError(`${label} needs a value`, line)
  try {
    return definition.read(text, kbBase)
  } catch (error) {
    if (!(error instanceof parse.ValueError)) throw error
    throw new JobError(`${label} cannot be ${cite(text)}: ${error.message}`, line)
  }
}

/** The share of a job's operations that are reads. */
export function readPercentOf({ rw, mixReadPercent }: JobOptions): number {
  if (rw === 'read' || rw === 'randread') return 100
  return rw === 'write' || rw === 'randwrite' ? 0 : mixReadPercent
}
