import { describe, expect, test, vi } from 'vitest'
import { attachRegion } from '../../src/index.js'
import { Device } from '../../src/scm/device.js'
import { terminateRepeatedly } from '../support/deaths.js'
import { inWorker } from '../support/jobs.js'
import {
  contentOf,
  create,
  expectBytes,
  failure,
  holds,
  MARKER,
  marked,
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
    ['scm/device', 'Device', 'fence'],
    ['pager/threads', 'Threads', 'lockStripe'],
    ['pager/slots', 'Slots', 'claim'],
    ['pager/page-table', 'PageTable', 'free'],
    ['pager/backing', 'FrameBacking', 'wipe'],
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
