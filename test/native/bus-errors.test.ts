// Each job runs in a child: a fault that reaches the wrong handler hangs the process or kills it.
import { describe, expect, test } from 'vitest'
import { addon } from '../../src/base/addon.js'
import { inChild, runChild } from '../support/jobs.js'
import { temporaryPath } from '../support/region.js'

const withSteps = async ({ openRegion, KEY, fs, path, steps, send }) => {
  let region
  let heard = 0
  const listener = () => heard++
  const actions = {
    on: () => process.on('SIGBUS', listener),
    off: () => process.off('SIGBUS', listener),
    async open() {
      region = await openRegion(path, { key: KEY, size: 32 * 4096, lanes: 1 })
    },
    async fault() {
      fs.truncateSync(path, fs.statSync(path).size - 30 * 4096)
      await Promise.resolve()
        .then(() => region.read(20 * 4096, 1))
        .catch(({ code }) => send(code))
      await region.close().catch(() => {})
    },
    async kill() {
      process.kill(process.pid, 'SIGBUS')
      while (heard === 0) await new Promise((resolve) => setTimeout(resolve, 1))
      send(heard)
      heard = 0
    },
  }
  for (const step of steps.split(' ')) await actions[step]()
}

describe.skipIf(addon === undefined)('with a SIGBUS listener', () => {
  test.each([
    ['on open kill kill fault', [1, 1, 'IO']],
    ['open on kill fault', [1, 'IO']],
    ['open on off fault', ['IO']],
    ['on open off fault on kill', ['IO', 1]],
  ])('a fault is IO and a signal is heard: %s', async (steps, expected) => {
    const { messages, ended } = inChild(withSteps, { path: temporaryPath(), steps })
    expect(await ended).toEqual({ code: 0, signal: null, stderr: '' })
    expect(messages).toEqual(expected)
  })

  test.each(['open kill', 'on open off kill'])(
    'a signal that nobody listens for ends the process: %s',
    async (steps) => {
      const { ended } = inChild(withSteps, { path: temporaryPath(), steps })
      expect((await ended).signal).toBe('SIGBUS')
    },
  )

  test('a fault in a worker is IO when only the worker has a file open', async () => {
    const job = async ({ startWorker, path }) => {
      const inWorker = async ({ openRegion, KEY, fs, path, send, receive }) => {
        const region = await openRegion(path, { key: KEY, size: 32 * 4096, lanes: 1 })
        send('open')
        await receive()
        fs.truncateSync(path, fs.statSync(path).size - 30 * 4096)
        try {
          region.read(20 * 4096, 1)
        } catch ({ code }) {
          await region.close().catch(() => {})
          return code
        }
      }
      const worker = startWorker(inWorker, { path })
      const next = () => new Promise((resolve) => worker.once('message', resolve))
      await next()
      process.on('SIGBUS', () => {})
      worker.postMessage('go')
      return next()
    }
    expect(await runChild(job, { path: temporaryPath() })).toBe('IO')
  })
})
