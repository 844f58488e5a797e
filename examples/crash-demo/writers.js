// Starts child processes and kills them.
import { fork } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { once } from 'node:events'

const running = new Set()

/** Gives `job` to a script, and sends it SIGKILL a moment after its first message. */
export async function runAndKill(script, job) {
  const child = fork(script, { serialization: 'advanced' })
  running.add(child)
  // The key travels over the IPC channel, since arguments are visible to every user.
  child.send(job)
  child.once('message', () => setTimeout(() => child.kill('SIGKILL'), randomInt(30, 80)))
  const [code, signal] = await once(child, 'exit')
  running.delete(child)
  if (!child.killed || signal !== 'SIGKILL') throw new Error(`The writer ended by itself, with ${signal ?? code}`)
}

export function killWriters() {
  for (const child of running) child.kill('SIGKILL')
}
