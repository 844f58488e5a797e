// Files and pipes that a command reads. Every wait is asynchronous, so that signals and the sealing timer are served.
import fs from 'node:fs'
import type { Readable } from 'node:stream'
import { isatty } from 'node:tty'
import { promisify } from 'node:util'
import { quote } from '../../base/arguments.js'
import { systemError } from '../../base/errors.js'
import { CommandError } from '../failure.js'
import { checkNotInterrupted } from '../interrupt.js'
import { formatSize } from '../output/units.js'
import { takeTypedAhead } from '../secrets/prompt.js'

export const CHUNK_BYTES: number = 1024 * 1024

export interface Input {
  /** Known for a regular file. */
  readonly sizeBytes: number | undefined
  /** Whether someone is typing it. A terminal echoes, so every secret has to be asked for before it is read. */
  readonly isTerminal: boolean
  /** Can be called once. */
  chunks(): AsyncIterable<Buffer>
}

/** Whether `path` leads to the file that `stats` describes, under whatever name. */
export function isSameFile(stats: fs.BigIntStats, path: string | undefined): boolean {
  try {
    const other = path === undefined ? undefined : fs.statSync(path, { bigint: true })
    return other?.dev === stats.dev && other.ino === stats.ino
  } catch {
    // Whoever opens the path says what is wrong with it.
    return false
  }
}

/** Opens `path`, or standard input for `-` or none, as the input of a command that changes `target`. */
export async function openInput(path: string | undefined, target: string, keyFile?: string): Promise<Input> {
  const standard = path === undefined || path === '-'
  const name = standard ? 'standard input' : quote(path)
  const fd = standard ? 0 : await openForReading(path, name)
  const stats = fs.fstatSync(fd, { bigint: true })
  if (stats.isDirectory()) throw systemError({ code: 'EISDIR' }, `read ${name}`)
  if (isSameFile(stats, target)) {
    throw new CommandError('USAGE', `The input is ${quote(target)} itself; a file cannot be written into itself`)
  }
  if (!stats.isFile() && isSameFile(stats, keyFile)) {
    throw new CommandError('USAGE', `The key file and the data cannot both come from ${name}`)
  }
  const stream = (): Readable => {
    return standard && !stats.isFile() ? process.stdin : fs.createReadStream('', { fd, highWaterMark: CHUNK_BYTES })
  }
  const isTerminal = isatty(fd)
  return {
    // The files of /proc claim to be empty.
    sizeBytes: stats.isFile() && stats.size > 0n ? Number(stats.size) : undefined,
    isTerminal,
    chunks: () => (isTerminal ? typedChunks(stream, name) : chunksOf(stream(), name)),
  }
}

/** Whether `path` names a terminal, as /dev/tty does and /dev/stdin may. */
export function namesTerminal(path: string): boolean {
  try {
    // Opening a named pipe only to look would end the program that feeds it.
    if (!fs.statSync(path).isCharacterDevice()) return false
    const fd = fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_NOCTTY)
    const found = isatty(fd)
    fs.closeSync(fd)
    return found
  } catch {
    // Whoever reads the path says what is wrong with it.
    return false
  }
}

/** All of a file or pipe. It may be a secret, so it is kept out of Node's shared pool. `kind` names it in errors. */
export async function readSmallFile(path: string, kind: string, maxBytes: number): Promise<Buffer> {
  const name = `the ${kind} ${quote(path)}`
  const chunks: Buffer[] = []
  let length = 0
  try {
    for await (const chunk of chunksOf(fs.createReadStream('', { fd: await openForReading(path, name) }), name)) {
      chunks.push(chunk)
      length += chunk.length
      if (length <= maxBytes) continue
      throw new CommandError('USAGE', `${quote(path)} is over ${formatSize(maxBytes)}, too large for a ${kind}`)
    }
    const bytes = Buffer.alloc(length)
    chunks.reduce((offset, chunk) => offset + chunk.copy(bytes, offset), 0)
    return bytes
  } finally {
    for (const chunk of chunks) chunk.fill(0)
  }
}

async function openForReading(path: string, name: string): Promise<number> {
  try {
    return await promisify(fs.open)(path, 'r')
  } catch (error) {
    throw systemError(error, `read ${name}`)
  }
}

async function* typedChunks(stream: () => Readable, name: string): AsyncGenerator<Buffer> {
  const { text, ended } = takeTypedAhead()
  if (text !== '') yield Buffer.from(text)
  if (!ended) yield* chunksOf(stream(), name)
}

async function* chunksOf(stream: Readable, name: string): AsyncGenerator<Buffer> {
  try {
    yield* stream
  } catch (error) {
    throw systemError(error, `read ${name}`)
  }
  // Ctrl-C also ends the program that feeds a pipe, and that must not pass for the end of the input.
  await checkNotInterrupted()
}
