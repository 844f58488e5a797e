import { checkBytes, checkInteger, checkRange } from '../../base/arguments.js'
import { createEnvironment, type SimulatedEnvironment } from './environment.js'
import type { Event } from './events.js'
import { Faults } from './faults.js'
import type { Image } from './image.js'
import { allocate } from './page.js'
import { callerSource } from './source-line.js'

export const MAX_SIZE_BYTES: number = 2 ** 40
const SECTOR_BYTES = 512

/** Whether a machine was written to after the callback that it was given to had returned. */
export interface LateUse {
  happened: boolean
}

interface LogOptions {
  /** Whether to take a stack trace for each event's source line. */
  readonly withSources: boolean
  /** Whether to copy all that is written. A run that will not be crashed needs only the words that a trace shows. */
  readonly withBytes: boolean
}

/** What the threads and successive processes of one run share: the visible bytes, and the log of what they did. */
export class Machine {
  readonly image: Image
  readonly faults: Faults = new Faults()
  /** Whether anything has looked at the bytes or the size. */
  wasRead: boolean = false
  /** The clock, timers and randomness of the current process. `restart` replaces it. */
  environment: SimulatedEnvironment
  private readonly name: string
  private readonly memo: Map<string, unknown>
  /** Undefined before `startLog` and after `finish`. */
  private log: (LogOptions & { readonly events: Event[] }) | undefined
  private restarts: number = 0
  private late: LateUse | undefined

  constructor(image: Image, name: string, nowMs: number, memo: Map<string, unknown>) {
    this.image = image
    this.name = name
    this.memo = memo
    this.environment = createEnvironment(name, nowMs, memo, image)
  }

  /** Returns the list to which every event is added until `finish`. */
  startLog(options: LogOptions): Event[] {
    this.log = { ...options, events: [] }
    return this.log.events
  }

  /** The image, for a read by the code under test. */
  read(): Image {
    this.wasRead = true
    return this.image
  }

  write(kind: 'store' | 'stream', thread: number, offset: number, bytes: Uint8Array): void {
    const { length } = checkBytes(bytes, 'bytes')
    checkRange(offset, length, this.image.size)
    if (length === 0) return
    const error = this.faults.next('write')
    if (error) {
      // A failing write is a short one: it stops at the last sector border in its first half.
      const middle = offset + Math.floor(length / 2)
      bytes = bytes.subarray(0, Math.max(0, middle - (middle % SECTOR_BYTES) - offset))
    }
    this.image.write(offset, bytes)
    if (this.late) this.late.happened = true
    if (this.log) {
      const copy = this.log.withBytes || length <= 8 ? allocate(bytes.length) : undefined
      copy?.set(bytes)
      this.record({ kind, thread, offset, length, bytes: copy, failed: error?.code })
    }
    if (error) throw error
  }

  flush(thread: number, offset: number, length: number): void {
    checkRange(offset, length, this.image.size)
    if (length > 0) this.record({ kind: 'flush', thread, offset, length })
  }

  fence(thread: number): void {
    const error = this.faults.next('sync')
    this.record({ kind: 'fence', thread, offset: 0, length: 0, failed: error?.code })
    if (error) throw error
  }

  resize(thread: number, size: number): void {
    checkInteger(size, 'size', 0, MAX_SIZE_BYTES)
    const error = size > this.image.size ? this.faults.next('growth') : undefined
    this.record({ kind: 'resize', thread, offset: 0, length: size, failed: error?.code })
    if (error) throw error
    this.image.resize(size)
  }

  mark(text: string): void {
    if (typeof text !== 'string') throw new TypeError('A mark must be a string')
    this.record({ kind: 'mark', thread: 0, offset: 0, length: 0, text })
  }

  restart(): void {
    this.record({ kind: 'restart', thread: 0, offset: 0, length: 0 })
    this.environment = createEnvironment(
      `${this.name}/restart ${++this.restarts}`,
      this.environment.now(),
      this.memo,
      this.image,
    )
  }

  /** Ends the log, so that a handle that was left open cannot add to it. The result tells of any such late use. */
  finish(): LateUse {
    this.log = undefined
    this.late = { happened: false }
    return this.late
  }

  private record(event: Event): void {
    if (this.late) this.late.happened = true
    if (this.log?.withSources) event.source = callerSource()
    this.log?.events.push(event)
  }
}
