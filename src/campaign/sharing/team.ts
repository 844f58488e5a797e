// The handles on one medium: up to two writers and a reader. It lets them act in the middle of each other's calls, and
// kills writers.
import { environmentOf } from '../../scm/environment.js'
import { type Flags, isRaisedElsewhere, TURN_MUTEX } from '../../scm/flags/flags.js'
import { MemoryFlags } from '../../scm/flags/memory-flags.js'
import type { Reach } from '../case.js'
import type { Driver } from '../store/driver.js'
import { afterChange, type Contents } from '../store/model.js'
import type { Change } from '../store/script.js'
import { makeChange, noteRoute, type Subject } from '../store/subject.js'
import { CommitOrder } from './order.js'
import type { Place } from './places.js'
import { openReader, Reader } from './reader.js'
import type { Kill, Seat, SharingScript } from './script.js'
import { unexpected, Writer, type WriterHost } from './writer.js'

export interface TeamOptions {
  readonly script: SharingScript
  /** Whether a sync covers the writes of all handles, as on a disk. */
  readonly syncsAll: boolean
}

export class Team implements WriterHost {
  readonly driver: Driver
  readonly order: CommitOrder
  readonly reach: Reach
  /** Undefined until the file exists. */
  reader: Reader | undefined
  /** The kill and the overtaking that wait for their places. */
  kill: Kill | undefined
  overtaking: Change | undefined
  /** What the writers are doing, for the count of where kills land. */
  activity: string = 'nothing'
  private readonly options: TeamOptions
  private readonly seats: Map<Seat, Writer> = new Map()
  /** Raises nothing, and so sees the flags of all. */
  private readonly flags: Flags
  private threads: number = 0
  private operations: number = 0
  /** The first failure in the middle of a call. Thrown there, the engine would take it for an I/O error. */
  private failure: Error | undefined

  constructor(driver: Driver, options: TeamOptions, contents: Contents, reader?: Subject) {
    this.driver = driver
    this.options = options
    this.reach = driver.shared.reach
    this.order = new CommitOrder(driver, contents)
    this.reader = reader && new Reader(reader, driver, this.order)
    this.flags = new MemoryFlags(environmentOf(driver.medium))
  }

  get writers(): Writer[] {
    return [...this.seats.values()]
  }

  async admitReader(): Promise<void> {
    if (this.driver.promises.exists) this.reader ??= new Reader(await openReader(this.driver), this.driver, this.order)
  }

  /** Who does the steps of a seat. Undefined if there is no writer, and a new one could not open the file. */
  async writerFor(seat: Seat): Promise<Writer | undefined> {
    if (this.seats.size === 0) await this.open(seat)
    return this.seats.get(seat) ?? this.writers[0]
  }

  async open(seat: Seat): Promise<void> {
    const { driver, order, seats } = this
    const { writersShare, lazy } = this.options.script
    const isFirst = seats.size === 0
    if (seats.has(seat) || !(isFirst || writersShare)) return
    const writer = new Writer(driver.medium.thread(++this.threads), driver.shared.layout, lazy[seat], this)
    const create = !driver.promises.exists
    seats.set(seat, writer)
    driver.mark(create ? 'creating' : 'opening')
    this.activity = isFirst ? 'the first open' : 'a later open'
    const hasOpened = await this.call(writer, async () => {
      const mode = { create, shared: writersShare, durability: writer.isLazy ? 'lazy' : 'sync' } as const
      writer.subject = await driver.connect(mode, driver.keyring.key, writer.medium)
    })
    // The first writer recovers the file, and what it then shows must never be taken back.
    if (hasOpened && isFirst) order.markDurable(order.latest.number, writer.subject!.commit)
    await this.clearUp()
    await this.admitReader()
  }

  async close(seat: Seat): Promise<void> {
    const { order, seats } = this
    const writer = seats.get(seat)
    if (writer === undefined) return
    const isLast = seats.size === 1
    const promised = isLast ? order.latest.number : writer.lastAttempt
    seats.delete(seat)
    this.activity = isLast ? 'the last close' : 'an earlier close'
    if (!(await this.call(writer, () => writer.subject!.close()))) return
    order.markDurable(promised)
    if (isLast) this.driver.mark('closed')
  }

  /** False if the call has not returned to a living writer. */
  async call(writer: Writer, work: () => unknown): Promise<boolean> {
    try {
      await work()
      return !writer.isKilled
    } catch (error) {
      writer.excuse(error)
      return false
    }
  }

  change(writer: Writer, change: Change): void {
    const { order } = this
    const { contents } = order.latest
    if ('name' in change && change.name in contents.snapshots === (change.kind === 'snapshot')) return
    const attempt = order.propose((version) => afterChange(contents, change, version, contents))
    try {
      makeChange(writer.subject!, change, attempt.number)
    } catch (error) {
      return writer.excuse(error)
    }
    if (writer.isKilled) return
    order.confirm(attempt)
    if (change.kind === 'abort') return
    if (this.driver.counts.faults === 0) noteRoute(writer.subject!, change, this.reach)
    writer.lastAttempt = attempt.number
    if (writer.isLazy && change.kind === 'commit') return
    const isOvertaken = (order.pending ?? order.latest) !== attempt
    order.markDurable(attempt.number, isOvertaken ? 0 : writer.subject!.commit)
  }

  /** Call it after each step. It lets go of the writers that have ended, and finds out what they left. */
  async clearUp(): Promise<void> {
    const ended = [...this.seats].filter(([, writer]) => writer.hasEnded)
    for (const [seat, writer] of ended) {
      this.seats.delete(seat)
      await this.call(writer, () => writer.subject?.close())
      if (this.seats.size > 0) this.reach(`went on beside a writer that ${writer.isKilled ? 'was killed' : 'failed'}`)
    }
    if (this.failure !== undefined) throw this.failure
    if (ended.length > 0 || this.order.pending !== undefined) await this.reader?.endDoubt()
  }

  beforeOperation(writer: Writer, place: Place): void {
    try {
      if (++this.operations % this.options.script.readEvery === 0) this.reader?.readMeanwhile()
      if (place.startsWith('sync') && !isRaisedElsewhere(this.flags, TURN_MUTEX)) this.overtake(writer)
    } catch (error) {
      this.failure ??= unexpected('In the middle of a call, another handle', error)
    }
    const { kill } = this
    if (kill === undefined || (kill.at !== 'any' && kill.at !== place)) return
    this.kill = kill.after > 0 ? { ...kill, after: kill.after - 1 } : undefined
    if (kill.after > 0) return
    writer.kill(kill.part)
    this.reach(`killed at: ${place}`)
    this.reach(`killed in: ${this.activity}`)
  }

  /** The writer has ended its turn, so its commit is made, and it is about to sync. */
  private overtake(writer: Writer): void {
    const { overtaking, order } = this
    const other = this.writers.find((next) => next !== writer)
    if (overtaking === undefined || other === undefined || other.hasEnded) return
    // After a fault the commit that is pending may be one that failed.
    if (this.driver.counts.faults > 0 && order.pending !== undefined) return
    this.overtaking = undefined
    order.confirm(order.pending)
    this.change(other, overtaking)
    this.reach('overtaken between a turn and its sync')
  }

  /** What a failed sync of a file drops may be any handle's. So Linux reports it to each that has the file open. */
  onFailedSync(): void {
    if (this.options.syncsAll) for (const writer of this.writers) writer.isOwedError = true
  }
}
