import { fork } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, statfsSync } from 'node:fs'
import { join } from 'node:path'
import { WORK_FOLDER } from '../setup.js'

const TMPFS = 0x01021994

function temporaryFolder(prefix) {
  const folder = mkdtempSync(prefix)
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** A folder on a real disk, removed at exit. */
export function diskFolder() {
  mkdirSync(WORK_FOLDER, { recursive: true })
  if (statfsSync(WORK_FOLDER).type === TMPFS) throw new Error('The store benchmarks need a checkout on a real disk')
  return temporaryFolder(join(WORK_FOLDER, 'data-'))
}

/** The same on tmpfs. */
export const memoryFolder = () => temporaryFolder('/dev/shm/pageseal-bench-')

/** Starts a script that calls `serve`. Returns a function that runs one of its steps. */
export async function startChild(script, args, nodeFlags = []) {
  const child = fork(new URL(script, import.meta.url), args, { execArgv: ['--expose-gc', ...nodeFlags] })
  let pending
  const answer = () => new Promise((resolve, reject) => (pending = { resolve, reject }))
  child.on('message', ({ result }) => pending.resolve(result))
  child.on('exit', (code, signal) => pending.reject(new Error(`${args[0]} ended with ${signal ?? code}`)))
  await answer()
  return (step, ...args) => {
    child.send({ step, args })
    return answer()
  }
}
