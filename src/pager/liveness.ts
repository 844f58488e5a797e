// Tells whether a thread of this process still runs. `worker.terminate()` runs no `finally` and no exit handler, and
// its event reaches only the parent's event loop, which may be the one that is waiting. So the system is asked.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { isMainThread } from 'node:worker_threads'
import { systemError } from '../base/errors.js'

/** Names a thread: 1 for the main one, positive for a Linux task, negative for a descriptor. Never zero. */
export type ThreadToken = bigint

const MAIN_THREAD = 1n
// Fields of /proc/PID/stat, counted from the one after the command's name.
const FLAGS_FIELD = 6
const START_TIME_FIELD = 19
const PF_EXITING = 4

let ownToken: ThreadToken | undefined

export function threadToken(): ThreadToken {
  ownToken ??= isMainThread ? MAIN_THREAD : (taskToken() ?? descriptorToken())
  return ownToken
}

/**
 * Joins the task's number with its start time, since Linux reuses numbers. Undefined for a task that is exiting, which
 * stays listed for a moment.
 */
function tokenOfTask(task: bigint): ThreadToken | undefined {
  const stat = fs.readFileSync(`/proc/self/task/${task}/stat`, 'latin1')
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ')
  if ((Number(fields[FLAGS_FIELD]) & PF_EXITING) !== 0) return undefined
  return (task << 32n) | BigInt.asUintN(32, BigInt(fields[START_TIME_FIELD]))
}

function taskToken(): ThreadToken | undefined {
  try {
    return tokenOfTask(BigInt(fs.readlinkSync('/proc/thread-self').split('/')[2]))
  } catch {
    return undefined
  }
}

/** Without /proc: an unlinked file with random content, whose descriptor Node closes when the worker ends. */
function descriptorToken(): ThreadToken {
  try {
    const path = join(tmpdir(), `pageseal-${randomBytes(12).toString('hex')}`)
    const fd = fs.openSync(path, 'wx+', 0o600)
    const content = randomBytes(4)
    fs.unlinkSync(path)
    fs.writeSync(fd, content, 0, 4, 0)
    return -((BigInt(fd) << 32n) | BigInt(content.readUInt32LE()))
  } catch (error) {
    throw systemError(error, 'register this thread in the temporary folder')
  }
}

/** In doubt a thread counts as alive: taking the lane of one that runs would corrupt pages. */
export function isAlive(token: ThreadToken): boolean {
  if (token === MAIN_THREAD || token === ownToken) return true
  try {
    if (token > 0n) return tokenOfTask(token >> 32n) === token
    const fd = Number(-token >> 32n)
    const stats = fs.fstatSync(fd)
    if (!stats.isFile() || stats.size !== 4) return false
    const content = Buffer.alloc(4)
    fs.readSync(fd, content, 0, 4, 0)
    return BigInt(content.readUInt32LE()) === BigInt.asUintN(32, -token)
  } catch (error) {
    return !['ENOENT', 'ESRCH', 'EBADF'].includes((error as NodeJS.ErrnoException).code ?? '')
  }
}
