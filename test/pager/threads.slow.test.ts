import { setTimeout } from 'node:timers/promises'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { simulate } from '../../src/crash/index.js'
import { attachRegion } from '../../src/index.js'
import { FramePool } from '../../src/pager/frame-pool.js'
import { versionsOf } from '../support/data.js'
import { inWorker } from '../support/jobs.js'
import {
  contentOf,
  create,
  expectBytes,
  failure,
  holds,
  marked,
  MARKER,
  MODES,
  MODES_AND_MEDIA,
  open,
  PAGE,
  snapshot,
  temporaryPath,
  thrownBy,
} from '../support/region.js'

afterEach(() => vi.restoreAllMocks())

const flag = () => new Int32Array(new SharedArrayBuffer(4))
const raise = (flag) => (Atomics.store(flag, 0, 1), Atomics.notify(flag, 0))

const PLACES = [...MODES_AND_MEDIA, ...MODES.map((mode) => ({ mode, medium: 'auto' }))]

test.each(PLACES)('writers share the pages of a growing $mode region on medium $medium', async ({ mode, medium }) => {
  const path = medium === 'auto' ? ':memory:' : temporaryPath(medium)
  const region = await open(path, { mode, medium, size: 16 * PAGE, maxPlaintextBytes: 12 * PAGE, idleMs: 1 })
  const job = async ({ attachRegion, writeCells, versionsOf, shared, writer, send }) => {
    const region = await attachRegion(shared)
    send(region.stats().lane)
    for (let version = 1, last = false; !last; version++) {
      const { size } = region
      last = version >= 5 && size === 40 * 4096
      writeCells(region, writer, 3, version, size)
      if (versionsOf(region.read(0, size), writer, 3).some((found) => found !== version)) return 'lost a write'
      if (version % 3 === writer) region.seal()
    }
    writeCells(region, writer, 3, 7777)
    await region.close()
    return 'done'
  }
  const workers = [0, 1, 2].map((writer) => inWorker(job, { shared: region.share(), writer }))
  for (const worker of workers) expect(await worker.next()).toBeGreaterThan(0)
  while (region.size < 40 * PAGE) {
    region.grow(region.size + 3 * PAGE)
    await setTimeout(1)
  }
  for (const worker of workers) expect(await worker.next()).toBe('done')
  const content = region.read(0, region.size)
  for (const writer of [0, 1, 2]) expect(new Set(versionsOf(content, writer, 3))).toEqual(new Set([7777]))
  await region.close()
  if (path === ':memory:') return
  expect(holds(path, MARKER)).toBe(false)
  expectBytes(await contentOf(path), content)
})

describe.each(MODES)('%s', (mode) => {
  test('the owner closes while workers write: they get CLOSED, and every write that returned is kept', async () => {
    const path = temporaryPath()
    const region = await open(path, { mode, size: 32 * PAGE, maxPlaintextBytes: 16 * PAGE })
    const job = async ({ attachRegion, writeCells, shared, writer, send }) => {
      const region = await attachRegion(shared)
      for (let version = 1; ; version++) {
        try {
          writeCells(region, writer, 2, version)
          if (version === 1) send('running')
        } catch ({ code }) {
          await region.close()
          return { code, version }
        }
      }
    }
    const shared = region.share()
    const workers = [0, 1].map((writer) => inWorker(job, { shared, writer }))
    for (const worker of workers) await worker.next()
    await region.close()
    expect(holds(path, MARKER)).toBe(false)
    const content = await contentOf(path)
    for (const [writer, worker] of workers.entries()) {
      const { code, version } = await worker.next()
      expect(code).toBe('CLOSED')
      expect(Math.min(...versionsOf(content, writer, 2))).toBeGreaterThanOrEqual(version - 1)
    }
    await expect(attachRegion(shared)).rejects.toMatchObject(failure('CLOSED'))
  })

  test('seal takes a page whose pin ends while it runs', async () => {
    const path = temporaryPath()
    const region = await open(path, { mode, size: PAGE, idleMs: Infinity })
    const release = flag()
    const job = async ({ attachRegion, marked, hang, shared, release, send }) => {
      const region = await attachRegion(shared)
      region.withPages(0, 4096, ([view]) => {
        view.set(marked(4096))
        send('pinned')
        Atomics.wait(release, 0, 0)
      })
      Atomics.store(release, 0, 2)
      Atomics.notify(release, 0)
      hang()
    }
    await inWorker(job, { shared: region.share(), release }).next()
    const { evictAll } = FramePool.prototype
    vi.spyOn(FramePool.prototype, 'evictAll').mockImplementationOnce(function () {
      const pinned = evictAll.call(this)
      raise(release)
      Atomics.wait(release, 0, 1)
      return pinned
    })
    region.seal()
    expect([region.stats().plaintextPages, holds(path, MARKER)]).toEqual([0, false])
    expectBytes(await contentOf(snapshot(path)), marked(PAGE))
  })

  test('seal ends although at every moment some worker has a pin', async () => {
    const region = await open(':memory:', { mode, size: 2 * PAGE, idleMs: Infinity })
    const job = async ({ attachRegion, shared, page, send }) => {
      const region = await attachRegion(shared)
      const sleeper = new Int32Array(new SharedArrayBuffer(4))
      region.withPages(page * 4096, 1, () => send('running'))
      for (;;) region.withPages(page * 4096, 1, () => Atomics.wait(sleeper, 0, 0, 7 + 4 * page))
    }
    for (const worker of [0, 1].map((page) => inWorker(job, { shared: region.share(), page }))) await worker.next()
    for (let round = 0; round < 3; round++) expect(() => region.seal()).not.toThrow()
  })

  test('a close that gives up on a pin keeps every write, and tells the other threads', async () => {
    const path = temporaryPath()
    const region = await open(path, { mode, size: 2 * PAGE, idleMs: Infinity })
    const guest = await attachRegion(region.share())
    const job = async ({ attachRegion, hang, shared, send }) => {
      ;(await attachRegion(shared)).withPages(0, 1, () => (send('pinned'), hang()))
    }
    await inWorker(job, { shared: region.share() }).next()
    region.write(0, marked(2 * PAGE))
    let nowMs = 0
    vi.spyOn(performance, 'now').mockImplementation(() => (nowMs += 4000))
    await expect(region.close()).rejects.toMatchObject(failure('LOCKED', 'pinned'))
    await expect(guest.close()).rejects.toMatchObject(failure('IO'))
    expectBytes(await contentOf(path), marked(2 * PAGE))
  })
})

test("a worker's close waits for an owner that is closing, and reports its failure", async () => {
  const region = await open(':memory:', { size: PAGE, idleMs: Infinity })
  const closing = flag()
  const job = async ({ attachRegion, marked, shared, closing, send }) => {
    const region = await attachRegion(shared)
    region.write(0, marked(10))
    send('written')
    Atomics.wait(closing, 0, 0)
    return region.close().catch(({ code }) => code)
  }
  const worker = inWorker(job, { shared: region.share(), closing })
  await worker.next()
  vi.spyOn(FramePool.prototype, 'evictAll').mockImplementationOnce(() => {
    raise(closing)
    Atomics.wait(closing, 0, 1, 100)
    throw new Error('on purpose')
  })
  await expect(region.close()).rejects.toThrow('on purpose')
  expect(await worker.next()).toBe('IO')
})

describe('an owner that is terminated', () => {
  const own = async ({ openRegion, KEY, path, send, hang }) => {
    send((await openRegion(path, { key: KEY, idleMs: Infinity })).share())
    hang()
  }

  test('leaves the file locked while another thread can still write to it', async () => {
    const path = await create(Buffer.alloc(PAGE), { mode: 'in-place' })
    const owner = inWorker(own, { path })
    const shared = await owner.next()
    const guest = await attachRegion(shared)
    guest.write(0, marked(PAGE))
    guest.persist()
    await owner.terminate()
    await expect(open(path)).rejects.toMatchObject(failure('LOCKED'))
    await expect(guest.close()).rejects.toMatchObject(failure('CLOSED', 'has ended'))
    await expect(attachRegion(shared)).rejects.toMatchObject(failure('CLOSED'))
    expect(Buffer.from(shared.memory.threads.control).subarray(-64).some(Boolean)).toBe(false)
    expectBytes(await contentOf(path), marked(PAGE))
  })

  test('stops the other threads at their next call where the addon is missing', async () => {
    const path = await create(marked(PAGE), { mode: 'in-place' })
    const owner = inWorker(own, { path, withoutAddon: true })
    const job = async ({ attachRegion, marked, shared, send, receive }) => {
      const region = await attachRegion(shared)
      send(region.read(0, 1).length)
      await receive()
      const codes = []
      for (const call of [() => region.write(0, marked(100)), () => region.close()]) {
        await Promise.resolve()
          .then(call)
          .catch(({ code }) => codes.push(code))
      }
      return codes
    }
    const guest = inWorker(job, { shared: await owner.next(), withoutAddon: true })
    await guest.next()
    await owner.terminate()
    expectBytes(await contentOf(path), marked(PAGE))
    guest.send('go')
    expect(await guest.next()).toEqual(['CLOSED', 'CLOSED'])
    expect(holds(path, MARKER)).toBe(false)
  })
})

test('lanes run out, and come back', async () => {
  const region = await open(':memory:', { size: PAGE, lanes: 2 })
  const guest = await attachRegion(region.share())
  await expect(attachRegion(region.share())).rejects.toMatchObject(failure('LOCKED', 'lanes'))
  for (const call of [() => guest.keys, () => guest.grow(2 * PAGE), () => guest.share()]) {
    expect(thrownBy(call)).toMatchObject(failure('UNSUPPORTED'))
  }
  await guest.close()
  await using next = await attachRegion(region.share())
  expect(next.stats().lane).toBe(1)
})

test('a read-only region is shared read-only', async () => {
  const region = await open(await create(marked(PAGE), { mode: 'in-place' }), { readOnly: true })
  await using guest = await attachRegion(region.share())
  expectBytes(guest.read(0, PAGE), marked(PAGE))
  expect(thrownBy(() => guest.write(0, marked(1)))).toMatchObject(failure('READ_ONLY'))
})

test('a failed sync in one thread stops them all', async () => {
  const medium = simulate()
  const region = await open(medium, { size: PAGE })
  const guest = await attachRegion(region.share(), { medium: medium.thread(1) })
  guest.write(0, marked(1))
  medium.fail({ on: 'sync' })
  for (const call of [() => guest.persist(), () => region.persist(), () => region.read(0, 1)]) {
    expect(thrownBy(call)).toMatchObject(failure('IO'))
  }
  for (const handle of [guest, region]) await expect(handle.close()).rejects.toMatchObject(failure('IO'))
})
