import fs from 'node:fs'
import { describe, expect, test, vi } from 'vitest'
import { attachRegion } from '../../src/index.js'
import { isAlive } from '../../src/pager/liveness.js'
import { Threads } from '../../src/pager/threads.js'
import { Device } from '../../src/scm/media/device.js'
import { terminateRepeatedly } from '../support/deaths.js'
import { inWorker } from '../support/jobs.js'
import {
  contentOf,
  create,
  expectBytes,
  failure,
  holds,
  marked,
  MARKER,
  MEDIA,
  MODES,
  open,
  PAGE,
  thrownBy,
} from '../support/region.js'

const medium = MEDIA.at(-1)

/** Reads and seals two pages, and stops for good after the given step. */
async function stopAfterStep({ attachRegion, internal, hang, shared, step, send }) {
  const region = await attachRegion(shared)
  const steps = [
    ['scm/media/device', 'Device', 'fence'],
    ['pager/threads', 'Threads', 'lockStripe'],
    ['pager/frame-pool', 'FramePool', 'claim'],
    ['pager/page-table', 'PageTable', 'free'],
    ['pager/backing', 'VolatileBacking', 'wipe'],
    ['pager/pager', 'Pager', 'pin'],
  ]
  for (const [file, type, method] of steps) {
    const { prototype } = (await internal(file))[type]
    const original = prototype[method]
    prototype[method] = function (...rest) {
      const result = original.apply(this, rest)
      if (--step > 0) return result
      send(method)
      return hang()
    }
  }
  region.withPages(4096, 1, () => {})
  region.seal()
  await region.close()
  return 'finished'
}

describe.each(MODES)('%s', (mode) => {
  test('a worker dies at each step of the protocol', async () => {
    const model = marked(2 * PAGE)
    const path = await create(model, { mode, medium, lanes: 2 })
    const region = await open(path, { medium, idleMs: Infinity })
    const stops = []
    while (stops.at(-1) !== 'finished') {
      // Not persisted, so the worker's seal has the only copy in its hands.
      model.set(marked(PAGE, stops.length))
      region.write(0, model.subarray(0, PAGE))
      const worker = inWorker(stopAfterStep, { shared: region.share(), step: stops.length + 1 })
      stops.push(await worker.next())
      await worker.terminate()
      // The lane is repaired by whoever comes first: a thread that waits, one that attaches, or a seal.
      if (stops.length % 3 === 1) await (await attachRegion(region.share())).close()
      if (stops.length % 3 === 2) region.seal()
      expectBytes(region.read(0, 2 * PAGE), model)
      region.seal()
      expect([region.stats().plaintextPages, holds(path, MARKER)]).toEqual([0, false])
      expectBytes(region.read(0, 2 * PAGE), model)
      region.seal()
    }
    expect(stops).toEqual(expect.arrayContaining(['claim', 'pin', 'fence', 'free']))
    await region.close()
    expectBytes(await contentOf(path), model)
  })

  test.each([{ medium }, { medium: 'file', withoutAddon: true }, { medium, withoutProc: true }])(
    'workers are terminated at random, with %o',
    (host) => terminateRepeatedly({ mode, ...host }, 2),
  )
})

test('a repair that fails stops the region, and close still erases the frames and frees the file', async () => {
  const path = await create(marked(2 * PAGE))
  const region = await open(path, { idleMs: Infinity })
  const shared = region.share()
  const worker = inWorker(stopAfterStep, { shared, step: 4 })
  expect(await worker.next()).toBe('fence')
  await worker.terminate()
  vi.spyOn(Device.prototype, 'fence').mockImplementationOnce(function () {
    throw this.poison(new Error('on purpose'))
  })
  expect(thrownBy(() => region.read(PAGE, 1))).toMatchObject(failure('IO'))
  vi.restoreAllMocks()
  await expect(region.close()).rejects.toMatchObject(failure('IO'))
  expect(Buffer.from(shared.memory.table.frames.buffer).includes(MARKER)).toBe(false)
  expectBytes(await contentOf(path), marked(2 * PAGE))
})

test('a thread that attaches waits for a lane that is being repaired', async () => {
  const region = await open(':memory:', { size: 2 * PAGE, lanes: 2, idleMs: Infinity })
  const shared = region.share()
  const victim = inWorker(stopAfterStep, { shared, step: 1 })
  await victim.next()
  await victim.terminate()
  const repairing = new Int32Array(new SharedArrayBuffer(4))
  const job = async ({ attachRegion, shared, repairing, send }) => {
    send('ready')
    Atomics.wait(repairing, 0, 0)
    return (await attachRegion(shared)).stats().lane
  }
  const newcomer = inWorker(job, { shared, repairing })
  await newcomer.next()
  using freeings = vi.spyOn(Threads.prototype, 'noteFreedFrames').mockImplementationOnce(() => {
    Atomics.store(repairing, 0, 1)
    Atomics.notify(repairing, 0)
    Atomics.wait(repairing, 0, 1, 100)
  })
  region.seal()
  expect(freeings).toHaveBeenCalled()
  expect(await newcomer.next()).toBe(1)
})

test.runIf(process.platform === 'linux')('a task that is exiting counts as dead, and one in doubt as alive', () => {
  const token = (77n << 32n) | 5n
  const statWith = (flags) => `77 (a) name) R 1 1 1 0 -1 ${flags} 0 0 0 0 0 0 0 0 20 0 1 0 5 0`
  using read = vi.spyOn(fs, 'readFileSync')
  read.mockReturnValueOnce(statWith(0x40)).mockReturnValueOnce(statWith(0x44))
  read.mockImplementationOnce(() => {
    throw Object.assign(new Error('too many open files'), { code: 'EMFILE' })
  })
  expect([isAlive(token), isAlive(token), isAlive(token)]).toEqual([true, false, true])
})
