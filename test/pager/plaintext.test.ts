// Where plaintext may be, and for how long.
import { inspect } from 'node:util'
import { describe, expect, test } from 'vitest'
import { intercept, simulate } from '../../src/crash/index.js'
import { inChild, inWorker, runChild } from '../support/jobs.js'
import {
  CHEAP,
  contentOf,
  create,
  eventually,
  expectBytes,
  failure,
  hashOf,
  holds,
  KEY,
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

test('a sealed medium is never handed plaintext', async () => {
  const medium = simulate()
  let writes = 0
  const watched = intercept(medium, ({ kind, offset, length }, proceed) => {
    proceed()
    if (kind !== 'store' && kind !== 'stream') return
    writes++
    if (Buffer.from(medium.load(offset, length)).includes(MARKER)) expect.fail(`plaintext at ${offset}`)
  })
  const region = await open(watched, { size: 40 * PAGE, maxPlaintextBytes: 8 * PAGE })
  region.write(100, marked(39 * PAGE))
  region.withPages(0, 2 * PAGE, () => region.persist())
  region.grow(50 * PAGE)
  region.write(45 * PAGE, marked(PAGE))
  medium.runTimers()
  await region.keys.rotate()
  await region.close()
  expect(writes).toBeGreaterThan(100)
})

test('an in-place medium holds no more plaintext than the bound in a busy loop', async () => {
  const medium = simulate()
  const region = await open(medium, {
    mode: 'in-place',
    size: 64 * PAGE,
    maxSize: 64 * PAGE,
    maxPlaintextBytes: 5 * PAGE,
  })
  const dataPages = Array.from({ length: 64 }, (_, page) => medium.size - (page + 1) * PAGE)
  const counts = new Set()
  for (let step = 0; step < 200; step++) {
    region.write(((step * (step < 100 ? 1 : 29)) % 62) * PAGE, marked(step % 3 === 0 ? 3 * PAGE : 50))
    counts.add(dataPages.filter((offset) => Buffer.from(medium.load(offset, 50)).includes(MARKER.slice(0, 10))).length)
  }
  expect(Math.max(...counts)).toBe(5)
})

describe.each(MODES)('%s', (mode) => {
  test('the timer persists what is in use, seals what is idle, and then stops', async () => {
    const medium = simulate()
    const region = await open(medium, { mode, size: 8 * PAGE, idleMs: 100 })
    expect(medium.runTimers()).toBe(0)
    region.write(0, marked(8 * PAGE))
    for (let round = 0; round < 2; round++) {
      region.read(0, 1)
      medium.runTimers(100)
      expect(region.stats().dirtyPages).toBe(0)
    }
    expect(region.stats().plaintextPages).toBe(1)
    medium.runTimers(100)
    expect([region.stats().plaintextPages, medium.indexOf(MARKER), medium.runTimers()]).toEqual([0, -1, 0])
  })

  test.each(['return', 'exit', 'exit while pinned', 'throw'])('a process that ends by %s seals', async (ending) => {
    const path = temporaryPath()
    const job = async ({ openRegion, KEY, marked, path, mode, ending }) => {
      // A timer that kept the process alive would keep it for weeks.
      const region = await openRegion(path, { key: KEY, mode, size: 10_000, idleMs: Infinity })
      region.write(0, marked(10_000))
      if (ending === 'exit') process.exit()
      if (ending === 'exit while pinned') region.withPages(0, 5000, () => process.exit())
      if (ending === 'throw') throw new Error('on purpose')
    }
    expect((await inChild(job, { path, mode, ending }).ended).code).toBe(ending === 'throw' ? 1 : 0)
    expect(holds(path, MARKER)).toBe(false)
    const region = await open(path)
    expect(region.recovery.crashed).toBe(false)
    expectBytes(region.read(0, 10_000), marked(10_000))
  })

  test('recovery reports what it found, and a read-only open writes nothing', async () => {
    const path = temporaryPath()
    const region = await open(path, { mode, size: 8 * PAGE, idleMs: Infinity })
    expect(region.recovery).toEqual({ crashed: false, replayed: [], sealedPages: 0, rotating: false })
    region.write(0, marked(3 * PAGE))
    region.persist()
    const crashed = snapshot(path)
    const before = hashOf(crashed)
    for (const readOnly of [true, false]) {
      expect(hashOf(crashed)).toBe(before)
      const found = await open(crashed, { readOnly })
      expect(found.recovery).toEqual({
        crashed: true,
        replayed: [],
        sealedPages: mode === 'sealed' ? 0 : 3,
        rotating: false,
      })
      expect(holds(crashed, MARKER)).toBe(readOnly && mode === 'in-place')
      expectBytes(found.read(0, 3 * PAGE), marked(3 * PAGE))
      await found.close()
    }
    expect((await open(crashed)).recovery.crashed).toBe(false)
  })

  test('recovery names the operation that it replayed', async () => {
    const medium = simulate()
    let fences = Infinity
    let next
    const dying = intercept(medium, ({ kind }, proceed) => {
      if (kind === 'fence' && --fences === 0) next = medium.restart()
      proceed()
    })
    const region = await open(dying, { mode, size: 8 * PAGE })
    region.write(2 * PAGE, marked(2 * PAGE))
    fences = 3
    expect(() => region.seal()).toThrow()
    const operation = mode === 'sealed' ? 'write-back' : 'encrypt'
    expect((await open(next)).recovery.replayed).toEqual([{ lane: 0, operation, finished: 'copy', pages: [2, 3] }])
    expect(next.indexOf(MARKER)).toBe(-1)
  })

  test('printing a handle, a ticket or an error shows no secret', async () => {
    const passphrase = 'correct horse battery'
    const path = temporaryPath()
    const region = await open(path, { passphrase, kdf: CHEAP, mode, size: PAGE, maxPlaintextBytes: PAGE })
    const shared = region.share()
    region.write(0, Buffer.alloc(PAGE, 0xab))
    const errors = await Promise.all(
      [
        open(snapshot(path), { passphrase: `${passphrase}!` }),
        open(path, { passphrase }),
        open(path, { key: passphrase }),
        open(path, { passphrase, mode: passphrase }),
        region.keys.add({ passphrase, priority: passphrase }),
        region.keys.rotate({ secrets: [passphrase] }),
      ].map((attempt) => attempt.then(expect.unreachable, (error) => error)),
    )
    const everything = { depth: null, showHidden: true, maxArrayLength: 3000 }
    const printed = [region, region.keys, shared, ...errors].map((value) => inspect(value, everything))
    printed.push(inspect(structuredClone(shared), { depth: null }), JSON.stringify([region, shared, errors]))
    for (const text of printed) expect(text).not.toMatch(/horse|171,\s*(.\d+.:)?171|ab ab/)
    expect(inspect(shared, everything)).toBe('SharedRegion {}')
  })
})

test.each(MODES_AND_MEDIA)('a $mode region on $medium shows no marker once idle or closed', async (options) => {
  const path = temporaryPath(options.medium)
  const region = await open(path, { ...options, size: 100 * PAGE, idleMs: 5 })
  region.write(0, marked(100 * PAGE))
  region.persist()
  expect(holds(path, MARKER)).toBe(options.mode === 'in-place')
  await eventually(() => region.stats().plaintextPages).toBe(0)
  expect(holds(path, MARKER)).toBe(false)
  region.read(0, 100 * PAGE)
  await region.close()
  expect(holds(path, MARKER)).toBe(false)
})

test('a worker that opened a region and ends without close seals it', async () => {
  const path = await create(Buffer.alloc(PAGE), { mode: 'in-place' })
  const job = async ({ openRegion, KEY, marked, path }) => (await openRegion(path, { key: KEY })).write(0, marked(4096))
  await inWorker(job, { path }).next()
  await eventually(() => holds(path, 'pageseal-in-use')).toBe(false)
  expect(holds(path, MARKER)).toBe(false)
})

test('frames and the shared key are erased by close, even one that fails', async () => {
  for (const fails of [false, true]) {
    const medium = simulate()
    const region = await open(medium, { size: 4 * PAGE, maxPlaintextBytes: 4 * PAGE })
    const { table, threads } = region.share().memory
    const [frames, key] = [Buffer.from(table.frames.buffer), Buffer.from(threads.control).subarray(-64)]
    region.write(0, marked(4 * PAGE))
    expect([frames.includes(MARKER), key.some(Boolean)]).toEqual([true, true])
    if (fails) medium.fail()
    expect(await region.close().catch((error) => error.code)).toBe(fails ? 'IO' : undefined)
    expect([frames.includes(MARKER), key.some(Boolean)]).toEqual([false, false])
  }
})

test("the caller's key is copied at once, and left alone", async () => {
  const [path, key] = [temporaryPath(), Buffer.from(KEY)]
  const opening = open(path, { key, size: 1 })
  key.fill(1)
  await (await opening).close()
  expectBytes(key, Buffer.alloc(32, 1))
  expect(await contentOf(path)).toHaveLength(1)
})

test('pins that take every frame give NO_MEMORY, and harm nothing', async () => {
  const region = await open(':memory:', { size: 4 * PAGE, maxPlaintextBytes: PAGE })
  region.withPages(0, 1, ([view]) => {
    view[0] = 5
    expect(thrownBy(() => region.write(PAGE, marked(1)))).toMatchObject(failure('NO_MEMORY'))
    for (const call of ['seal', 'grow', 'share'])
      expect(thrownBy(() => region[call]())).toMatchObject(failure('LOCKED'))
  })
  expect(() => region.withPages(1, PAGE, () => {})).toThrow(RangeError)
  region.seal()
  expect([region.stats().plaintextPages, region.read(0, 1)[0]]).toEqual([0, 5])
})

test('withPages in a busy loop stops making external buffers until the event loop turns', async () => {
  const job = async ({ openRegion, internal, KEY }) => {
    const { addon } = await internal('base/addon')
    const { alias } = addon
    let aliases = 0
    addon.alias = (...rest) => (aliases++, alias(...rest))
    const region = await openRegion(':memory:', { key: KEY, size: 1 })
    const increment = () => region.withPages(0, 1, ([view]) => view[0]++)
    for (let count = 0; count < 2 ** 18 + 5; count++) increment()
    await new Promise(setImmediate)
    increment()
    return [aliases, region.read(0, 1)[0]]
  }
  expect(await runChild(job)).toEqual([2 ** 18 + 1, 6])
})
