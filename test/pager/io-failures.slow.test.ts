import fs from 'node:fs'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { simulate } from '../../src/crash/index.js'
import { inChild, runChild } from '../support/jobs.js'
import {
  contentOf,
  create,
  expectBytes,
  failure,
  hashOf,
  marked,
  MODES,
  MODES_AND_MEDIA,
  open,
  PAGE,
  temporaryPath,
  thrownBy,
} from '../support/region.js'

afterEach(() => vi.restoreAllMocks())

const HOSTS = [...MODES_AND_MEDIA, ...MODES.map((mode) => ({ mode, medium: 'file', withoutAddon: true }))]

test.each(HOSTS)(
  'a file size limit gives NO_SPACE and harms nothing, with %o',
  async ({ withoutAddon, ...options }) => {
    const path = await create(marked(PAGE), options)
    const job = async ({ openRegion, KEY, marked, path, options }) => {
      const [size, codes] = [64 * 2 ** 20, []]
      const attempt = (call) =>
        Promise.resolve()
          .then(call)
          .catch(({ code }) => codes.push(code))
      await attempt(() => openRegion(`${path}.new`, { key: KEY, size, ...options }))
      await attempt(() => openRegion(path, { key: KEY, size, ...options }))
      const region = await openRegion(path, { key: KEY, ...options })
      await attempt(() => region.grow(size))
      region.grow(8192)
      region.write(0, marked(8192))
      await region.close()
      return [region.recovery.crashed, ...codes]
    }
    const result = await runChild(job, { path, options, withoutAddon }, { fileLimitBytes: 10 * 2 ** 20 })
    expect(result).toEqual([false, 'NO_SPACE', 'NO_SPACE', 'NO_SPACE'])
    expect(fs.existsSync(`${path}.new`)).toBe(false)
    expectBytes(await contentOf(path), marked(2 * PAGE))
  },
)

test.each(HOSTS)(
  'a file truncated while open gives errors and no crash, with %o',
  async ({ withoutAddon, ...options }) => {
    const path = temporaryPath(options.medium)
    const job = async ({ openRegion, KEY, marked, fs, path, options }) => {
      const calls = [
        (region) => region.read(20 * 4096, 10),
        (region) => (region.write(8 * 4096, marked(10)), region.persist()),
        (region) => (region.withPages(8 * 4096, 1, ([view]) => (view[0] = 1)), region.persist()),
        // Either the right byte, from a frame, or an error: never the zeros that stand in for a lost page.
        (region) => region.withPages(8 * 4096, 1, ([view]) => view[0]) === marked(1)[0] && region.read(20 * 4096, 1),
      ]
      const codes = []
      for (const call of calls) {
        const region = await openRegion(path, { key: KEY, size: 32 * 4096, lanes: 1, ...options })
        region.write(8 * 4096, marked(10))
        fs.truncateSync(path, fs.statSync(path).size - 30 * 4096)
        await Promise.resolve(region)
          .then(call)
          .catch(({ code }) => codes.push(code))
        await region.close().catch(({ code }) => codes.push(code))
        fs.rmSync(path)
      }
      return codes
    }
    expect(await runChild(job, { path, options, withoutAddon })).toEqual(Array(8).fill('IO'))
  },
)

describe.each(MODES)('%s', (mode) => {
  test('a failed sync poisons the handle, which writes nothing more', async () => {
    const path = await create(marked(2 * PAGE), { mode })
    const region = await open(path)
    region.write(0, marked(PAGE, 'new'))
    vi.spyOn(fs, 'fdatasyncSync').mockImplementationOnce(() => {
      throw Object.assign(new Error('on purpose'), { code: 'EIO' })
    })
    expect(thrownBy(() => region.persist())).toMatchObject(failure('IO', 'open the file again'))
    const before = hashOf(path)
    const calls = [
      () => region.persist(),
      () => region.seal(),
      () => region.write(0, marked(1)),
      () => region.read(0, 1),
      () => region.grow(3 * PAGE),
    ]
    for (const call of calls) expect(thrownBy(call)).toMatchObject(failure('IO'))
    await expect(region.keys.add({ key: marked(32) })).rejects.toMatchObject(failure('IO'))
    await expect(region.close()).rejects.toMatchObject(failure('IO'))
    expect(hashOf(path)).toBe(before)
    expectBytes((await contentOf(path)).subarray(PAGE), marked(2 * PAGE).subarray(PAGE))
  })

  test('a failure in the timer is reported by the next call', async () => {
    const medium = simulate()
    const region = await open(medium, { mode, size: PAGE })
    region.write(0, marked(1))
    medium.fail({ on: 'sync' })
    medium.runTimers()
    expect(thrownBy(() => region.persist())).toMatchObject(failure('IO'))
  })

  test.each(['growth', 'write'])('a disk that fills in a %s of grow leaves the region usable', async (on) => {
    const medium = simulate()
    const region = await open(medium, { mode, size: PAGE })
    const { size } = medium
    medium.fail({ on, code: 'ENOSPC' })
    expect(thrownBy(() => region.grow(9 * PAGE))).toMatchObject(failure('NO_SPACE'))
    expect([region.size, medium.size]).toEqual([PAGE, size])
    region.grow(9 * PAGE)
    expectBytes(region.read(0, 9 * PAGE), Buffer.alloc(9 * PAGE))
  })
})

test('a failure to seal at exit is printed, and sets the exit code', async () => {
  const job = async ({ openRegion, KEY, fs, path }) => {
    await openRegion(path, { key: KEY, size: 1 })
    fs.fdatasyncSync = () => {
      throw new Error('on purpose')
    }
  }
  const { ended } = inChild(job, { path: temporaryPath() })
  expect(await ended).toMatchObject({ code: 1, stderr: expect.stringContaining('on purpose') })
})
