// Write buffers are plaintext. They count against maxPlaintextBytes, and are merged or sealed once idleMs has passed.
import { setImmediate } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import {
  codeOf,
  DURABILITIES,
  kept,
  marked,
  newMedium,
  numbered,
  openInside,
  PAGE,
  pattern,
  reachesMarker,
  scattered,
  store,
  volume,
} from '../support/store.js'

const KEYS = Array.from({ length: 30 }, (_, index) => marked(30, index + 10))
const VALUE = marked(200)

async function written(options) {
  const medium = newMedium()
  const { handle, manager } = await openInside(medium, options)
  for (const key of KEYS) kept(handle).put(key, VALUE)
  return { handle, manager, medium }
}

/** Checks that idle time and a close erase all that can be reached from `roots`, and that the keys are there in between. */
async function expectErased({ handle, manager, medium }, read, roots = []) {
  const reaches = () => reachesMarker([manager, manager.frames.bytes, ...roots])
  for (let round = 0; round < 2; round++) {
    expect(reaches()).toBe(true)
    medium.runTimers(3000)
    await setImmediate()
    expect([handle.stats().plaintextPages, reaches()]).toEqual([0, false])
    read(round)
  }
  const { dirtyPages } = handle.stats()
  const frames = manager.frames.bytes
  await handle.close().catch(({ code }) => expect(code).toBe('NO_SPACE'))
  expect(reachesMarker([manager, frames, ...roots])).toBe(false)
  return dirtyPages
}

const expectKeys = (handle) => expect([...handle.range()]).toEqual(KEYS.map((key) => [key, VALUE]))
const buffersOf = (manager) => manager.contents.layers.map(({ buffer }) => buffer)

describe('an idle write buffer', () => {
  test.each(DURABILITIES)('of a %s store is merged', async (durability) => {
    const file = await written({ durability })
    expect(await expectErased(file, () => expectKeys(file.handle), buffersOf(file.manager))).toBe(0)
  })

  test('of a reader is sealed', async () => {
    const medium = (await written()).medium.restart()
    const file = { ...(await openInside(medium, { readOnly: true })), medium }
    kept(file.handle)
    expect(await expectErased(file, () => expectKeys(file.handle))).toBeGreaterThan(0)
  })

  test('is sealed on a full disk', async () => {
    const file = await written()
    file.medium.fail({ on: 'write', code: 'ENOSPC', repeat: true })
    expect(await expectErased(file, () => expectKeys(file.handle))).toBeGreaterThan(0)
  })

  test('that only an iterator holds is sealed, and the iterator goes on', async () => {
    const file = await written()
    const [iterator, buffers] = [file.handle.range(), buffersOf(file.manager)]
    file.handle.clear()
    await expectErased(file, (round) => expect(iterator.next().value).toEqual([KEYS[round], VALUE]), buffers)
    expect(codeOf(() => iterator.next())).toBe('CLOSED')
  })

  test('that holds only a rolled back transaction is erased too', async () => {
    const medium = newMedium()
    const file = { ...(await openInside(medium)), medium }
    const fail = () => {
      const body = () => (file.handle.put(KEYS[0], VALUE), file.handle.put(1, 1))
      expect(() => kept(file.handle).transaction(body)).toThrow(TypeError)
    }
    fail()
    await expectErased(file, fail)
  })
})

describe.each([40, 300])('with memory for %d pages, plaintextPages stays within it', (pages) => {
  const options = { maxPlaintextBytes: pages * PAGE, durability: 'lazy' }

  function watch(handle) {
    const watched = { most: 0, note: () => (watched.most = Math.max(watched.most, handle.stats().plaintextPages)) }
    return watched
  }

  test('while a store takes puts, reads and a large transaction', async () => {
    const db = await store(':memory:', options)
    const watched = watch(db)
    const work = (index) => {
      db.put(numbered(index), pattern(index % 50 === 0 ? 9000 : 400, index))
      watched.note()
      db.get(numbered((index * 7) % 4000))
      watched.note()
    }
    scattered(4000).forEach(work)
    db.transaction(() => scattered(4000).forEach(work))
    expect(watched.most).toBeGreaterThan(pages / 2)
    expect(watched.most).toBeLessThanOrEqual(pages)
  })

  test('while a volume takes writes and reads', async () => {
    const disk = await volume(':memory:', { ...options, size: 1001 * PAGE })
    const watched = watch(disk)
    for (const page of scattered(1000)) {
      disk.write(page * PAGE + 7, pattern(2000, page))
      watched.note()
      disk.read(((page * 7) % 1000) * PAGE, 10)
      watched.note()
    }
    expect(watched.most).toBeGreaterThan(pages / 2)
    expect(watched.most).toBeLessThanOrEqual(pages)
  })
})

test('an idle store lets go of the memory of its cache, and goes on', async () => {
  const medium = newMedium()
  const { handle, manager } = await openInside(medium)
  const keys = Array.from({ length: 600 }, (_, index) => Buffer.from(numbered(index)))
  kept(handle).transaction(() => keys.forEach((key) => handle.put(key, pattern(PAGE, 1))))
  for (let round = 0; round < 2; round++) {
    expect(keys.every((key) => handle.get(key).equals(pattern(PAGE, 1)))).toBe(true)
    expect(manager.frames.bytes.length).toBeGreaterThan(600 * PAGE)
    // One key stays in use.
    for (let time = 0; time < 8; time++) {
      medium.runTimers(500)
      expect(handle.has(keys[0])).toBe(true)
    }
    expect(manager.frames.bytes.length).toBeLessThan(200 * PAGE)
  }
})
