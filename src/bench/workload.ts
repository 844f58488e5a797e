// One thread's work. `operate` is the timed loop: plain code over typed arrays, which allocates nothing.
import { randomFillSync } from 'node:crypto'
import type { Region } from '../pager/region.js'
import { Instant } from './clock.js'
import { createHistogram, type Histogram, record } from './histogram.js'
import { createOffsets, type Offsets } from './offsets.js'
import { readPercentOf } from './options.js'
import type { Task } from './plan.js'
import { Random } from './random.js'
import { SECTOR_BYTES, Verifier } from './verifier.js'

export interface Tally {
  operations: number
  bytes: number
  runtimeMs: number
  readonly latencies: Histogram
}

export interface Measurement {
  readonly read: Tally
  readonly write: Tally
  readonly sync: Tally
  runtimeMs: number
  /** Blocks compared with what they should hold. */
  verified: number
}

export type Target = Pick<Region, 'readInto' | 'write' | 'persist' | 'seal'>

/** `operate` returns after this many, so that V8 optimizes the whole function and not just the running loop. */
const BATCH_OPERATIONS = 256
/** Without latencies, the clock is read once in this many operations. */
const CLOCK_PERIOD = 16

function createMeasurement(): Measurement {
  const tally = (): Tally => ({ operations: 0, bytes: 0, runtimeMs: 0, latencies: createHistogram() })
  return { read: tally(), write: tally(), sync: tally(), runtimeMs: 0, verified: 0 }
}

export class Workload {
  private readonly task: Task
  private readonly target: Target
  private readonly stop: Int32Array
  private readonly block: Uint8Array
  private readonly random: Random
  private readonly readPercent: number
  private readonly verifier: Verifier | undefined
  /** With `verify`: 1 for each block that has been written and not yet read back. */
  private readonly written: Uint8Array
  private readonly begin: Instant = new Instant()
  private readonly end: Instant = new Instant()
  private offsets: Offsets
  private measurement: Measurement = createMeasurement()
  private unpersisted: number = 0
  private deadline: Instant | undefined

  /** Another thread ends the work by setting `stop[0]`. A verifying job needs the region's `versions`. */
  constructor(task: Task, target: Target, stop: Int32Array, versions: Int32Array) {
    const { options, blocks } = task
    this.task = task
    this.target = target
    this.stop = stop
    this.block = randomFillSync(new Uint8Array(options.blockBytes))
    this.random = new Random(task.seed)
    this.readPercent = readPercentOf(options)
    this.verifier = options.verify ? new Verifier(this.block, versions) : undefined
    this.written = new Uint8Array(options.verify ? blocks : 0)
    this.offsets = createOffsets(options, blocks, this.random)
  }

  preRead(): void {
    const { startBytes, blocks } = this.task
    for (let index = 0; index < blocks && !this.isStopped(); index++) {
      this.target.readInto(startBytes + index * this.block.length, this.block)
    }
  }

  run(): Measurement {
    const { options, blocks } = this.task
    if (options.rampMs > 0) {
      this.deadline = new Instant().setToNow().addMs(options.rampMs)
      this.pass(Infinity)
      this.measurement = createMeasurement()
    }
    const { measurement } = this
    const { read, write } = measurement
    const operations = options.ioBytes === undefined ? blocks : Math.ceil(options.ioBytes / options.blockBytes)
    const startMs = performance.now()
    let readBackMs = 0
    this.deadline = options.runtimeMs === 0 ? undefined : new Instant().setToNow().addMs(options.runtimeMs)
    for (let loop = 0, more = true; more && loop < options.loops; loop++) {
      more = this.pass(options.timeBased ? Infinity : operations)
      if (options.endPersist && this.readPercent < 100) this.target.persist()
      if (options.endSeal && (!more || loop + 1 === options.loops)) this.target.seal()
      if (options.verify && options.readBack) readBackMs += this.readBack()
    }
    measurement.runtimeMs = performance.now() - startMs
    for (const tally of [read, write]) tally.bytes = tally.operations * options.blockBytes
    // As in fio, the time of reading back belongs to the reads alone.
    if (read.operations > 0) read.runtimeMs = this.readPercent > 0 ? measurement.runtimeMs : readBackMs
    if (write.operations > 0) write.runtimeMs = measurement.runtimeMs - readBackMs
    return measurement
  }

  /** False if time ran out first. */
  private pass(operations: number): boolean {
    this.offsets = createOffsets(this.task.options, this.task.blocks, this.random)
    for (let left = operations; left > 0; left -= BATCH_OPERATIONS) {
      if (!this.operate(Math.min(left, BATCH_OPERATIONS) | 0)) return false
    }
    return true
  }

  private operate(count: number): boolean {
    const { task, target, block, offsets, random, readPercent, verifier, written, measurement, begin, end, deadline } =
      this
    const { latencies, syncWrites, writesPerPersist } = task.options
    for (let done = 0; done < count; done++) {
      // As in fio, a sync that is due comes before the next operation, so none follows the last.
      if (writesPerPersist > 0 && this.unpersisted === writesPerPersist) this.persist()
      const reading = readPercent === 100 || (readPercent > 0 && random.below(100) < readPercent)
      const index = offsets.next(reading)
      const offset = task.startBytes + index * block.length
      if (verifier !== undefined && !reading) {
        verifier.fill((offset / SECTOR_BYTES) | 0)
        written[index] = 1
      }
      if (latencies) begin.setToNow()
      if (reading) {
        target.readInto(offset, block)
      } else {
        target.write(offset, block)
        if (syncWrites) target.persist()
        this.unpersisted++
      }
      if (latencies || done % CLOCK_PERIOD === 0) end.setToNow()
      const tally = reading ? measurement.read : measurement.write
      tally.operations++
      if (latencies) record(tally.latencies, end.nsSince(begin))
      if (verifier !== undefined && reading && (readPercent === 100 || written[index] === 1)) {
        verifier.check((offset / SECTOR_BYTES) | 0)
        measurement.verified++
      }
      if ((deadline !== undefined && end.isAfter(deadline)) || this.isStopped()) return false
    }
    return true
  }

  private persist(): void {
    const { sync } = this.measurement
    this.begin.setToNow()
    this.target.persist()
    record(sync.latencies, this.end.setToNow().nsSince(this.begin))
    sync.operations++
    this.unpersisted = 0
  }

  /** Checks every block that was written, even after `runtime`. Returns the time that it took. */
  private readBack(): number {
    const { task, block, written, measurement } = this
    const startMs = performance.now()
    for (let index = 0; index < written.length && !this.isStopped(); index++) {
      if (written[index] === 0) continue
      written[index] = 0
      const offset = task.startBytes + index * block.length
      this.begin.setToNow()
      this.target.readInto(offset, block)
      if (task.options.latencies) record(measurement.read.latencies, this.end.setToNow().nsSince(this.begin))
      this.verifier?.check((offset / SECTOR_BYTES) | 0)
      measurement.read.operations++
      measurement.verified++
    }
    return performance.now() - startMs
  }

  private isStopped(): boolean {
    return this.stop[0] !== 0
  }
}
