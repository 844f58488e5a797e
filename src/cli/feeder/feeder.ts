// One transaction over a whole input. A transaction is synchronous, and a thread inside one sees no signal: it would
// take the end of a pipe whose writer Ctrl-C has killed for the end of the data, and commit. So the transaction runs
// in a worker, and commits only when this thread, which reads the input and sees signals, says that it was all there.
import { on } from 'node:events'
import { setImmediate } from 'node:timers/promises'
import { Worker } from 'node:worker_threads'
import { type ErrorCode, PagesealError } from '../../base/errors.js'
import type { OpenOptions } from '../../file/options.js'
import { CommandError } from '../failure.js'
import type { Opener } from '../files/handles.js'
import type { ViewFlags } from '../files/view.js'
import { checkNotInterrupted, onInterrupt } from '../interrupt.js'
import type { Format } from '../json/records.js'
import { warn } from '../output/print.js'

export type Job = { content: 'store'; format: Format; collection?: string } | { content: 'volume'; offset: number }

export interface Assignment {
  readonly path: string
  readonly options: OpenOptions
  readonly view: ViewFlags
  readonly job: Job
  /** Set to 1 after each order, to wake the worker. */
  readonly wakeUp: Int32Array
}

export interface Tally {
  entries: number
  bigIntegers: number
}

/** What the main thread sends: a chunk of input, its `end`, or `close`, which rolls back if it comes before `end`. */
export type Order = Uint8Array | 'end' | 'close'

export type Reply =
  | { type: 'opened'; commit: number; size: number }
  | { type: 'wants-input' | 'closed' }
  | { type: 'committed'; tally: Tally }
  | { type: 'failed'; error: Error; code?: ErrorCode | CommandError['code']; fromEngine: boolean }

export class Feeder {
  /** The commit that the file was opened at. */
  commit: number = 0
  /** The size of a volume in bytes, and zero for a store. */
  size: number = 0
  private readonly worker: Worker
  private readonly wakeUp: Int32Array = new Int32Array(new SharedArrayBuffer(4))
  private readonly replies: AsyncIterator<Reply[]>
  private readonly exited: Promise<unknown>

  private constructor(assignment: Omit<Assignment, 'wakeUp'>) {
    const workerData: Assignment = { ...assignment, wakeUp: this.wakeUp }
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

  /** Commits all of the input, or nothing if this rejects. */
  async feed(chunks: AsyncIterable<Uint8Array>): Promise<Tally> {
    let outcome: Promise<{ tally: Tally }> | undefined
    const tell = async (): Promise<void> => {
      const committed = await outcome?.catch(() => undefined)
      warn(committed ? 'All of the input was committed before stopping' : 'Interrupted; nothing was changed')
      // `feed` must resolve before its callers' cleanups run, or they would remove a new file that holds the commit.
      await setImmediate()
    }
    return onInterrupt(tell, async () => {
      await this.receive('wants-input')
      for await (const chunk of chunks) {
        this.send(chunk)
        await this.receive('wants-input')
      }
      await checkNotInterrupted()
      this.send('end')
      outcome = this.receive('committed')
      return (await outcome).tally
    })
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
