// The thread that holds the transaction of a Feeder.
import { once } from 'node:events'
import { type MessagePort, parentPort, receiveMessageOnPort, workerData } from 'node:worker_threads'
import { PagesealError } from '../../base/errors.js'
import { checkName } from '../../handle/names.js'
import { type Secret, wipeSecret } from '../../luks/secrets/secret.js'
import { Volume } from '../../volume/volume.js'
import { CommandError } from '../failure.js'
import type { Opener } from '../files/handles.js'
import { keyspaceOf } from '../files/keyspace.js'
import { type ByteStore, type Versioned, type View, viewsOf } from '../files/view.js'
import { JsonReader } from '../json/reader.js'
import { readEntries } from '../json/records.js'
import { badLine, decodeText } from '../streams/text.js'
import type { Assignment, Job, Order, Reply, Tally } from './feeder.js'

const port = parentPort as MessagePort
const { path, options, view, job, wakeUp } = workerData as Assignment
const tally: Tally = { entries: 0, expired: 0, bigIntegers: 0 }
let closing = false

const reply = (message: Reply): void => port.postMessage(message)

function replyFailure(error: unknown): void {
  const fromEngine = error instanceof PagesealError
  const code = fromEngine || error instanceof CommandError ? error.code : undefined
  reply({ type: 'failed', error: error as Error, code, fromEngine })
}

function nextOrder(): Order {
  for (;;) {
    const order = receiveMessageOnPort(port)?.message as Order | undefined
    closing ||= order === 'close'
    if (order !== undefined) return order
    Atomics.wait(wakeUp, 0, 0)
    Atomics.store(wakeUp, 0, 0)
  }
}

function* input(): Generator<Uint8Array> {
  for (;;) {
    reply({ type: 'wants-input', entries: tally.entries })
    const order = nextOrder()
    if (order === 'end') return
    if (typeof order === 'string') throw new PagesealError('CLOSED', 'The input was given up')
    yield order
  }
}

function importEntries(store: ByteStore, { format, collection: fallback }: Job & { content: 'store' }): void {
  const reader = new JsonReader(decodeText(input()))
  let name: string | null = null
  let keyspace = keyspaceOf(store)
  readEntries(reader, format, ({ collection: named, key, value, expiry }, line) => {
    if (expiry <= Date.now()) {
      tally.expired++
      return
    }
    const collection = named ?? fallback ?? null
    try {
      if (collection !== name) {
        name = collection === null ? null : checkName(collection, 'collection')
        keyspace = keyspaceOf(store, name)
      }
      keyspace.putUntil(key, value, expiry)
    } catch (error) {
      if (error instanceof RangeError || error instanceof TypeError) throw badLine(line, `the ${error.message}`)
      throw error instanceof PagesealError ? new PagesealError(error.code, `Line ${line}: ${error.message}`) : error
    }
    tally.entries++
  })
  tally.bigIntegers = reader.bigIntegers
}

function writeBytes(volume: Volume, offset: number): void {
  for (const chunk of input()) {
    volume.write(offset, chunk)
    offset += chunk.length
  }
}

function transact(shown: Versioned): void {
  const work = (): void => {
    if (job.content === 'store') importEntries(shown as ByteStore, job)
    else writeBytes(shown as Volume, job.offset)
  }
  try {
    shown.transaction(work)
    reply({ type: 'committed', tally })
  } catch (error) {
    replyFailure(error)
  }
}

try {
  const open = viewsOf(view)[job.content] as Opener<View<Versioned>>
  const { shown, commit, close } = await open(path, options).finally(() => wipeSecret(options as Secret))
  reply({ type: 'opened', commit, size: shown instanceof Volume ? shown.size : 0 })
  // This wait lets timers run, so that the idle handle does not keep the space that other writers free.
  const [first] = (await once(port, 'message')) as Order[]
  closing = first === 'close'
  if (!closing) transact(shown)
  // The file stays locked until the main thread has decided whether to keep it.
  while (!closing) nextOrder()
  await close()
  reply({ type: 'closed' })
} catch (error) {
  replyFailure(error)
}
