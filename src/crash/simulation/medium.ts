import { checkBytes, checkInteger, checkOptions, checkRange, refuseOptions } from '../../base/arguments.js'
import { PAGE_BYTES } from '../../base/bytes.js'
import { ENVIRONMENT, type Environment } from '../../scm/environment.js'
import type { Medium } from '../../scm/media/medium.js'
import { START_TIME_MS } from './environment.js'
import type { Fault } from './faults.js'
import { Image } from './image.js'
import { Machine, MAX_SIZE_BYTES } from './machine.js'

/** A medium in memory that also supplies the randomness, the clock and the timers of whatever is opened on it. */
export interface SimulatedMedium extends Medium {
  /** The same bytes as another thread sees them: its flushes and fences are its own. The first medium is thread 0. */
  thread(number: number): SimulatedMedium
  /**
   * Kills the process and returns the medium of the next one. Nothing is lost and nothing becomes durable; timers and
   * unfenced flushes are forgotten. The old medium refuses writes from then on.
   */
  restart(): SimulatedMedium
  /**
   * Fires the timers that are set now, in order, and moves the clock to the last. With `elapsedMs`, moves the clock
   * by that much and fires all that fall due on the way. Returns how many fired.
   */
  runTimers(elapsedMs?: number): number
  /** Injects an I/O error. Returns a function that withdraws it. */
  fail(fault?: Fault): () => void
  /** The offset of the first occurrence of a marker of up to 4,096 bytes whose first byte is not zero, or -1. */
  indexOf(marker: Uint8Array | string): number
  /** The numbers of the 4,096-byte pages that are not all zero, in order. */
  nonZeroPages(): number[]
}

export interface SimulateOptions {
  /** In bytes. Default 0. */
  size?: number
  /** Default 1. */
  seed?: number
  /** Results of key derivation, to share with other media and runs. */
  memo?: Map<string, unknown>
}

/** A simulated medium that nothing crashes, for tests of faults, kills and timers. It starts all zero. */
export function simulate(options: SimulateOptions = {}): SimulatedMedium {
  refuseOptions(arguments, 1, 'simulate')
  checkOptions(options, ['size', 'seed', 'memo'])
  const { size, seed, memo } = readSimulateOptions(options)
  return mediumOf(new Machine(new Image(size), `${seed}/simulate`, START_TIME_MS, memo))
}

export function readSimulateOptions(options: SimulateOptions): Required<SimulateOptions> {
  const { size = 0, seed = 1, memo = new Map() } = options
  if (!(memo instanceof Map)) throw new TypeError('memo must be a Map')
  return {
    size: checkInteger(size, 'size', 0, MAX_SIZE_BYTES),
    seed: checkInteger(seed, 'seed', Number.MIN_SAFE_INTEGER),
    memo,
  }
}

const word = new DataView(new ArrayBuffer(8))
const wordBytes = new Uint8Array(word.buffer)

function checkWordOffset(offset: number, size: number): void {
  checkRange(offset, 8, size)
  if (offset % 8 !== 0) throw new RangeError(`The offset of a word must be a multiple of 8; got ${offset}`)
}

function markerBytes(marker: Uint8Array | string): Buffer {
  const bytes = typeof marker === 'string' ? Buffer.from(marker) : Buffer.from(checkBytes(marker, 'marker'))
  if (bytes.length > PAGE_BYTES || !bytes[0]) {
    throw new RangeError(`marker must have 1 to ${PAGE_BYTES} bytes, and its first must not be zero`)
  }
  return bytes
}

/** The medium of one thread of the current process. No method uses `this`, so any kind of wrapper works. */
export function mediumOf(
  machine: Machine,
  thread: number = 0,
  threads?: Map<number, SimulatedMedium>,
): SimulatedMedium {
  const { image, environment } = machine
  const living = (): Machine => {
    if (machine.environment === environment) return machine
    throw new Error('This medium belongs to a killed process; use the one that restart() returned')
  }
  const medium: SimulatedMedium & { [ENVIRONMENT]: Environment } = {
    [ENVIRONMENT]: environment,
    load(offset, length) {
      checkRange(offset, length, image.size)
      return machine.read().read(offset, length)
    },
    loadWord(offset) {
      checkWordOffset(offset, image.size)
      const { bytes } = machine.read().page(Math.floor(offset / PAGE_BYTES))
      for (let index = 0; index < 8; index++) wordBytes[index] = bytes[(offset % PAGE_BYTES) + index]
      return word.getBigUint64(0, true)
    },
    storeWord(offset, value) {
      checkWordOffset(offset, image.size)
      if (typeof value !== 'bigint') throw new TypeError('value must be a bigint')
      if (BigInt.asUintN(64, value) !== value) throw new RangeError('value must be from 0 to 2 ** 64 - 1')
      word.setBigUint64(0, value, true)
      living().write('store', thread, offset, wordBytes)
    },
    store: (offset, bytes) => living().write('store', thread, offset, bytes),
    stream: (offset, bytes) => living().write('stream', thread, offset, bytes),
    flush: (offset, length) => living().flush(thread, offset, length),
    fence: () => living().fence(thread),
    resize: (size) => living().resize(thread, size),
    thread(number) {
      checkInteger(number, 'thread', 0)
      threads ??= new Map([[thread, medium]])
      return threads.get(number) ?? mediumOf(living(), number, threads)
    },
    restart() {
      refuseOptions(arguments, 0, 'restart')
      living().restart()
      return mediumOf(machine)
    },
    runTimers(elapsedMs) {
      if (elapsedMs !== undefined) checkInteger(elapsedMs, 'elapsedMs', 0)
      return living().environment.runTimers(elapsedMs)
    },
    fail: (fault = {}) => machine.faults.arm(fault),
    indexOf(marker) {
      refuseOptions(arguments, 1, 'indexOf')
      return machine.read().indexOf(markerBytes(marker))
    },
    nonZeroPages() {
      refuseOptions(arguments, 0, 'nonZeroPages')
      return machine
        .read()
        .writtenPages()
        .filter((number) => !image.page(number).isZero)
    },
    get size() {
      return machine.read().size
    },
  }
  threads?.set(thread, medium)
  return medium
}
