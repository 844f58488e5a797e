// Runs a function in a worker or a child process. It gets one object: the package, data.js, its input and `send`.
import { spawn } from 'node:child_process'
import { on, once } from 'node:events'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { expect, onTestFinished } from 'vitest'
import { startWorker } from './host.js'

export function inWorker(job, input = {}) {
  const worker = startWorker(job, input)
  const messages = on(worker, 'message')
  onTestFinished(() => worker.terminate().then(() => {}))
  return {
    next: async () => (await messages.next()).value[0],
    send: (message) => worker.postMessage(message),
    terminate: () => worker.terminate(),
  }
}

/** `fileLimitBytes` is the largest file that the child may write. */
export function inChild(job, input = {}, { flags = [], fileLimitBytes } = {}) {
  const script = fileURLToPath(new URL('./child.js', import.meta.url))
  const node = [process.execPath, ...flags, script, JSON.stringify({ source: String(job), input })]
  const limited = ['sh', '-c', `ulimit -f ${fileLimitBytes / 512} && exec "$@"`, 'sh']
  const [command, ...rest] = fileLimitBytes === undefined ? node : [...limited, ...node]
  const child = spawn(command, rest, { stdio: ['ignore', 'pipe', 'pipe'] })
  const messages = []
  let stderr = ''
  child.stderr.on('data', (chunk) => (stderr += chunk))
  createInterface(child.stdout).on('line', (line) => messages.push(JSON.parse(line)))
  const ended = once(child, 'close').then(([code, signal]) => ({ code, signal, stderr }))
  const kill = (signal = 'SIGKILL') => (child.kill(signal), ended)
  onTestFinished(() => kill().then(() => {}))
  async function until(isReady) {
    const early = ended.then(() => isReady(messages) || expect.fail(`The child ended too soon: ${stderr}`))
    early.catch(() => {})
    while (!isReady(messages)) await Promise.race([early, new Promise((resolve) => setTimeout(resolve, 2))])
  }
  return { messages, ended, kill, until }
}

/** The last message of a child that must end well. */
export async function runChild(job, input = {}, options = {}) {
  const { messages, ended } = inChild(job, input, options)
  expect(await ended).toEqual({ code: 0, signal: null, stderr: '' })
  return messages.at(-1)
}
