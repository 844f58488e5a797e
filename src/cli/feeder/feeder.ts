// One transaction over a whole input. A transaction is synchronous, and a thread inside one sees no signal: it would
// take the end of a pipe whose writer Ctrl-C has killed for the end of the data, and commit. So the transaction runs
// in a worker, and commits only when this thread, which reads the input and sees signals, says that it was all there.
import { on } from 'node:events'
import { setImmediate } from 'node:timers/promises'
import { Worker } from 'node:worker_threads'
import { type ErrorCode, PagesealError } from '../../base/errors.js'
import { CommandError } from '../failure.js'
import type { FileOptions, Opener } from '../files/handles.js'
import { hasSharedWriter } from '../files/holders.js'
import type { ViewFlags } from '../files/view.js'
import { checkNotInterrupted, onInterrupt } from '../interrupt.js'
import type { Format } from '../json/records.js'
import { warn } from '../output/print.js'
import { readAhead } from './read-ahead.js'

/** Other writers wait for the whole transaction. Up to this much input, they do not also wait for a slow pipe. */
const READ_AHEAD_BYTES = 64 * 1024 * 1024

export type Job = { content: 'store'; format: Format; collection?: string } | { content: 'volume'; offset: number }

export interface Assignment {
  readonly path: string
  readonly options: FileOptions
  readonly view: ViewFlags
  readonly job: Job
  /** Set to 1 after each order, to wake the worker. */
  readonly wakeUp: Int32Array
}

export interface Tally {
  entries: number
  /** Entries that were skipped, and are not among `entries`. */
  expired: number
  bigIntegers: number
}

/** What the main thread sends: `begin`, the chunks of input, and `end`. A `close` before `end` rolls back. */
export type Order = 'begin' | Uint8Array | 'end' | 'close'

export type Reply =
  | { type: 'opened'; commit: number; size: number }
  | { type: 'wants-input'; entries: number }
  | { type: 'closed' }
  | { type: 'committed'; tally: Tally }
  | { type: 'failed'; error: Error; code?: ErrorCode | CommandError['code']; fromEngine: boolean }

export class Feeder {
  /** The commit that the file was opened at. */
  commit: number = 0
  /** The size of a volume in bytes, and zero for a store. */
  size: number = 0
  private readonly worker: Worker
  private readonly readAheadBytes: number
  private readonly wakeUp: Int32Array = new Int32Array(new SharedArrayBuffer(4))
  private readonly replies: AsyncIterator<Reply[]>
  private readonly exited: Promise<unknown>
  private hasBegun: boolean = false

  private constructor(assignment: Omit<Assignment, 'wakeUp'>) {
    const workerData: Assignment = { ...assignment, wakeUp: this.wakeUp }
    const { path, options, view } = assignment
    const joinsOthers = options.shared === true && view.overlay === undefined && hasSharedWriter(path)
    this.readAheadBytes = joinsOthers ? READ_AHEAD_BYTES : 0
    this.worker = new Worker(new URL('worker.js', import.meta.url), { workerData })
    this.replies = on(this.worker, 'message')
    this.exited = new Promise((resolve) => this.worker.once('exit', resolve))
  }

  static opener(job: Job, { snapshot, overlay }: ViewFlags): Opener<Feeder> {
    return async (path, options) => {
      const feeder = new Feeder({ path, options, view: { snapshot, overlay }, job })
      const { commit, size } = await feeder.receive('opened')
      return Object.assign(feeder, { commit, size })
    }
  }

  /** Commits all of the input, or nothing if this rejects. `onProgress` is told how much has been stored so far. */
  async feed(chunks: AsyncIterable<Uint8Array>, onProgress?: (bytes: number, entries: number) => void): Promise<Tally> {
    let outcome: Promise<{ tally: Tally }> | undefined
    const tell = async (): Promise<void> => {
      const committed = await outcome?.catch(() => undefined)
      warn(committed ? 'All of the input was committed before stopping' : 'Interrupted; nothing was changed')
      // `feed` must resolve before its callers' cleanups run, or they would remove a new file that holds the commit.
      await setImmediate()
    }
    return onInterrupt(tell, async () => {
      let bytes = 0
      for await (const chunk of readAhead(chunks, this.readAheadBytes)) {
        await this.begin()
        this.send(chunk)
        bytes += chunk.length
        const { entries } = await this.receive('wants-input')
        onProgress?.(bytes, entries)
      }
      await this.begin()
      await checkNotInterrupted()
      this.send('end')
      outcome = this.receive('committed')
      return (await outcome).tally
    })
  }

  /** Starts the transaction, unless it has started. In a shared file that takes the turn. */
  private async begin(): Promise<void> {
    if (this.hasBegun) return
    this.hasBegun = true
    this.send('begin')
    await this.receive('wants-input')
  }

  async close(): Promise<void> {
    // After a signal `feed` may still be waiting for a reply, so the last one is not taken from its queue.
    let last: Reply | undefined
    this.worker.on('message', (reply: Reply) => {
      last = reply
    })
    this.send('close')
    await this.exited
    if (last?.type === 'failed') throw errorOf(last)
  }

  private send(order: Order): void {
    this.worker.postMessage(order)
    Atomics.store(this.wakeUp, 0, 1)
    Atomics.notify(this.wakeUp, 0)
  }

  private async receive<T extends Reply['type']>(type: T): Promise<Reply & { type: T }> {
    for (;;) {
      const { value } = await this.replies.next().catch((error: NodeJS.ErrnoException) => {
        if (error.code !== 'ERR_WORKER_OUT_OF_MEMORY') throw error
        throw new PagesealError('NO_MEMORY', 'An entry of the input does not fit in memory; nothing was changed')
      })
      const [reply] = value as Reply[]
      if (reply.type === type) return reply as Reply & { type: T }
      if (reply.type === 'failed') throw errorOf(reply)
    }
  }
}

/** An error loses its class and its code on the way between threads. */
function errorOf({ error, code, fromEngine }: Reply & { type: 'failed' }): Error {
  if (fromEngine) return new PagesealError(code as ErrorCode, error.message)
  return code === undefined ? error : new CommandError(code as CommandError['code'], error.message)
}
