// Files and pipes that a command writes plaintext or key material to.
import fs from 'node:fs'
import { setImmediate } from 'node:timers/promises'
import { promisify } from 'node:util'
import { quote } from '../../base/arguments.js'
import { systemError } from '../../base/errors.js'
import { syncFolderOf } from '../../scm/media/file.js'
import { CommandError } from '../failure.js'
import { withCleanup } from '../interrupt.js'
import { printable, writeStdout } from '../output/print.js'
import { CHUNK_BYTES, isSameFile } from './input.js'

/** The bytes may be reused once the promise has resolved. */
export type Write = (bytes: Uint8Array) => Promise<void>

export interface Destination {
  /** The path of the new file. Undefined means standard output. */
  readonly path: string | undefined
  readonly isTerminal: boolean
  /** A terminal, or a pipe whose far end may be drawing on one. Progress would get in the way. */
  readonly sharesTerminal: boolean
  /** A file is durable when this resolves, and is removed if `work` fails or is interrupted. */
  fill(work: (write: Write) => Promise<void>): Promise<void>
}

export function alreadyExists(path: string): CommandError {
  return new CommandError('EXISTS', `${quote(path)} exists and is never overwritten; remove it or choose another name`)
}

/** Checks a new file, or standard output for `-` or none. `inputs` are the files that the command reads. */
export function chooseDestination(path: string | undefined, inputs: readonly (string | undefined)[]): Destination {
  if (path !== undefined && path !== '-') {
    if (fs.existsSync(path)) throw alreadyExists(path)
    return { path, isTerminal: false, sharesTerminal: false, fill: (work) => fillFile(path, work) }
  }
  const stats = fs.fstatSync(1, { bigint: true })
  const input = inputs.find((input) => stats.isFile() && isSameFile(stats, input))
  if (input !== undefined) {
    throw new CommandError('USAGE', `Standard output is ${quote(input)}, which this command reads; send it elsewhere`)
  }
  const isTerminal = process.stdout.isTTY === true
  const fill: Destination['fill'] = isTerminal ? fillTerminal : (work) => work(writeAndYield)
  return { path: undefined, isTerminal, sharesTerminal: !stats.isFile(), fill }
}

/** Writes many small pieces in few calls, and takes no more of them than the destination keeps up with. */
export async function writePieces(pieces: Iterable<string | Uint8Array>, write: Write): Promise<void> {
  const buffer = Buffer.alloc(CHUNK_BYTES)
  let used = 0
  for (const piece of pieces) {
    const bytes = typeof piece === 'string' ? Buffer.from(piece) : piece
    if (used + bytes.length > buffer.length) {
      await write(buffer.subarray(0, used))
      used = 0
    }
    if (bytes.length > buffer.length) {
      await write(bytes)
    } else {
      buffer.set(bytes, used)
      used += bytes.length
    }
  }
  await write(buffer.subarray(0, used))
  buffer.fill(0)
}

/** A write to a file or terminal completes at once, so without the turn of the event loop no signal would be seen. */
async function writeAndYield(data: string | Uint8Array): Promise<void> {
  await writeStdout(data).catch((error: NodeJS.ErrnoException) => {
    throw error.code === 'EPIPE' ? error : systemError(error, 'write to standard output')
  })
  await setImmediate()
}

async function fillTerminal(work: (write: Write) => Promise<void>): Promise<void> {
  const decoder = new TextDecoder()
  await work((bytes) => writeAndYield(printable(decoder.decode(bytes, { stream: true }))))
  await writeAndYield(decoder.decode())
}

async function fillFile(path: string, work: (write: Write) => Promise<void>): Promise<void> {
  const fail = (error: unknown): never => {
    throw (error as NodeJS.ErrnoException).code === 'EEXIST'
      ? alreadyExists(path)
      : systemError(error, `write ${quote(path)}`)
  }
  let fd: number
  try {
    fd = fs.openSync(path, 'wx', 0o600)
  } catch (error) {
    return fail(error)
  }
  let complete = false
  const removeIfPartial = (): void => (complete ? undefined : fs.rmSync(path, { force: true }))
  await withCleanup(removeIfPartial, async () => {
    try {
      await work((bytes) => promisify(fs.writeFile)(fd, bytes).catch(fail))
      await promisify(fs.fsync)(fd).catch(fail)
    } finally {
      fs.closeSync(fd)
    }
    syncFolderOf(path)
    complete = true
  })
}
