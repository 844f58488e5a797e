import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setImmediate } from 'node:timers/promises'
import { describe, expect, onTestFinished, test } from 'vitest'
import { audit } from '../support/audit.js'
import { runChild } from '../support/jobs.js'
import {
  codeOf,
  DURABILITIES,
  eventually,
  expectFilled,
  failure,
  fill,
  kept,
  MiB,
  newMedium,
  numbered,
  openInside,
  PAGE,
  pattern,
  refuseGrowth,
  scattered,
  store,
  temporaryPath,
  TINY,
  untilFull,
  volume,
} from '../support/store.js'

/** Adds keys after the first `count` until there is no room, and returns how many there are then. */
function fillUp(db, count = 400) {
  return count + untilFull((index) => db.put(numbered(count + index), pattern(1500, count + index)))
}

/** A store on a disk with no room beyond the file, which has some inside. */
async function cramped(durability) {
  const medium = newMedium()
  const db = await store(medium, { durability })
  fill(db, 400, 1500)
  await db.verify()
  return { db, medium, makeRoom: refuseGrowth(medium) }
}

describe.each(DURABILITIES)('%s', (durability) => {
  test.for(['native', 'node'])('a full file system harms nothing, on the %s engine', async (engine, { skip }) => {
    const folder = fs.mkdtempSync(join(tmpdir(), 'pageseal-'))
    const mounted = spawnSync('mount', ['-t', 'tmpfs', '-o', 'size=5m', 'tmpfs', folder]).status === 0
    onTestFinished(() => {
      if (mounted) spawnSync('umount', ['-l', folder])
      fs.rmdirSync(folder)
    })
    skip(!mounted, 'mounting needs root')
    const [path, ballast, options] = [
      join(folder, 'store'),
      join(folder, 'ballast'),
      { durability, engine: engine === 'native' ? 'auto' : engine },
    ]
    fs.writeFileSync(ballast, Buffer.alloc(MiB, 1))
    let db = await store(path, options)
    const count = fillUp(db, 0)
    await expect(db.backup(join(folder, 'copy'))).rejects.toMatchObject(failure('NO_SPACE'))
    expect(fs.readdirSync(folder).sort()).toEqual(['ballast', 'store'])
    await db.close()

    db = await store(path, options)
    expectFilled(db, count, 1500)
    expect(db.delete(numbered(count - 1))).toBe(true)
    fs.rmSync(ballast)
    fill(db.collection('more'), 100, 1500)
    expect((await db.verify()).ok).toBe(true)
    await db.close()

    expect(spawnSync('mount', ['-o', 'remount,ro', folder]).status).toBe(0)
    await expect(store(path, options)).rejects.toMatchObject(failure('READ_ONLY', 'readOnly'))
    expectFilled(await store(path, { ...options, readOnly: true }), count - 1, 1500)
  })

  test('a file size limit gives NO_SPACE, and every commit before it stays', async () => {
    const job = async ({ openStore, KEY, path, durability }) => {
      const db = await openStore(path, { key: KEY, durability })
      for (let count = 0; ; count++) {
        try {
          db.put(String(count), Buffer.alloc(50_000, count))
        } catch ({ code }) {
          return { code, count }
        }
      }
    }
    const path = temporaryPath()
    const { code, count } = await runChild(job, { path, durability }, { fileLimitBytes: 4 * MiB })
    const db = await store(path)
    expect([code, [...db.range()].length, db.recovery.crashed]).toEqual(['NO_SPACE', count, false])
  })

  test.each(['one by one', 'in transactions'])('keys can be deleted %s, and their room used again', async (how) => {
    const { db, medium } = await cramped(durability)
    const count = fillUp(db)
    expectFilled(db, count, 1500)
    for (let index = 0; index < count; index += 4) {
      const remove = () => [0, 1, 2, 3].forEach((step) => db.delete(numbered(index + step)))
      if (how === 'one by one') remove()
      else db.transaction(remove)
    }
    fill(db, 300, 1500, 7)
    await db.close()
    expectFilled(await store(medium), 300, 1500, 7)
  })

  test('keys can be overwritten without end', async () => {
    const { db } = await cramped(durability)
    for (let seed = 1; seed <= 3; seed++) {
      for (let index = 0; index < 400; index++) db.put(numbered(index), pattern(1500, seed + index))
    }
    expectFilled(db, 400, 1500, 3)
  })

  test('a transaction that adds as well as deletes leaves the reserve alone', async () => {
    const { db } = await cramped(durability)
    const count = fillUp(db)
    const mixed = () => (db.delete(numbered(0)), db.put('new', pattern(3 * PAGE, 0)))
    expect(codeOf(() => db.transaction(mixed))).toBe('NO_SPACE')
    expectFilled(db, count, 1500)
  })

  test('deleting keys that a snapshot holds leaves room to list and delete the snapshot', async () => {
    const medium = newMedium()
    const db = await store(medium, { durability })
    // The keys are long, so that their deletes fill the disk even if none of them is merged.
    const keyOf = (index) => numbered(index).padEnd(1000)
    db.transaction(() => scattered(1000).forEach((index) => db.put(keyOf(index), index)))
    // A list of several pages takes more room to change than a key does.
    for (let index = 0; index < 22; index++) db.snapshots.create(String(index).padEnd(1000))
    refuseGrowth(medium)
    const count = 1000 + untilFull((index) => db.put(keyOf(1000 + index), index))
    db.snapshots.create('full')
    const deleted = untilFull((index) => db.delete(keyOf(2 * index)))
    expect(db.snapshots.diff('full')).toHaveLength(deleted)
    for (const { name } of db.snapshots.list()) db.snapshots.delete(name)
    for (let index = 0; index < count; index++) db.delete(keyOf(index))
    expect([...db.range()]).toEqual([])
  })

  test('a full store can be verified, copied and compacted, and grows again when there is room', async () => {
    const { db, makeRoom } = await cramped(durability)
    const count = fillUp(db)
    await db.flush()
    for (let index = 1; index <= 20; index++) db.delete(numbered(count - index))
    const copy = newMedium(2)
    await db.backup(copy)
    expectFilled(await store(copy), count - 20, 1500)
    await db.compact()
    expect((await db.verify()).ok).toBe(true)
    makeRoom()
    fill(db, 2 * count, 1500)
    expectFilled(db, 2 * count, 1500)
  })

  test('a commit that returned has its room, over many collections', async () => {
    const { db, medium } = await cramped(durability)
    db.clear()
    await db.flush()
    const count = untilFull((index) => db.collection(`c${index}`).put('key', pattern(1000, index)))
    await db.close()
    expect((await store(medium)).collections()).toHaveLength(count)
  })

  test('a commit that returned has its room, in a sparse volume', async () => {
    const medium = newMedium()
    const disk = await volume(medium, { durability, size: 2 ** 50 })
    disk.write(0, pattern(200 * PAGE, 0))
    disk.write(0, Buffer.alloc(200 * PAGE))
    await disk.flush()
    refuseGrowth(medium)
    const offsetOf = (index) => (index + 1) * 2 ** 35 - 1
    const count = untilFull((index) => disk.write(offsetOf(index), Buffer.of(1)))
    await disk.close()
    const again = await volume(medium, { durability })
    expect([count - 1, count].map((index) => again.read(offsetOf(index), 1)[0])).toEqual([1, 0])
    again.write(offsetOf(0) + 1 - PAGE, Buffer.alloc(PAGE))
    expect(again.read(offsetOf(0), 1)[0]).toBe(0)
  })

  test('an iterator whose transaction fails for want of room ends with an error, not with other keys', async () => {
    const { db } = await cramped(durability)
    const count = fillUp(db)
    let iterator
    const failing = () => {
      for (let index = 0; index < count; index += 2) {
        db.delete(numbered(index))
        iterator = db.rangeKeys()
      }
      db.put('new', pattern(3 * PAGE, 0))
    }
    expect(codeOf(() => db.transaction(failing))).toBe('NO_SPACE')
    const first = []
    expect([undefined, 'CLOSED']).toContain(codeOf(() => first.push(iterator.next().value)))
    expect(first).not.toContain(numbered(0))
    expectFilled(db, count, 1500)
  })

  test.each([
    ['logged', 20, {}],
    ['logged while others are merged', 20, TINY],
    ['too large for the log', 60, TINY],
  ])('any write of a commit that is %s may find the disk full', async (_, count, options) => {
    const medium = newMedium()
    const db = await store(medium, { durability, ...options })
    // The file grows beforehand: a superblock that cannot be written ends the handle.
    fill(db, 1500, 1500)
    db.snapshots.create('holds the room')
    db.clear()
    db.snapshots.delete('holds the room')
    fill(db, count, 1500)
    let failures = 0
    for (let after = 0; after < 12; after++) {
      const makeRoom = medium.fail({ on: 'write', code: 'ENOSPC', after, repeat: true })
      const refused = codeOf(() => fill(db, count, 1500, after + 1))
      await db.flush()
      makeRoom()
      if (refused !== undefined) failures++
      expect(refused ?? 'NO_SPACE').toBe('NO_SPACE')
      expectFilled(db, count, 1500, refused ? after : after + 1)
      fill(db, count, 1500, after + 1)
      await db.flush()
    }
    expect([failures > 0, failures < 12]).toEqual([true, true])
    expectFilled(await store(medium.restart()), count, 1500, 12)
  })
})

test('the timer merges again when the disk has room', async () => {
  const medium = newMedium()
  const db = await store(medium, { durability: 'lazy' })
  db.put('key', 1)
  const makeRoom = medium.fail({ on: 'write', code: 'ENOSPC', repeat: true })
  medium.runTimers(1000)
  await setImmediate()
  expect([db.get('key'), db.stats().dirtyPages]).toEqual([1, 1])
  makeRoom()
  medium.runTimers(2000)
  await eventually(() => db.stats().dirtyPages).toBe(0)
  expect((await store(medium.restart())).get('key')).toBe(1)
})

test('puts that a full disk keeps out of the pages can be read, and are merged once there is room', async () => {
  const medium = newMedium()
  const db = await store(medium, { valueEncoding: 'binary' })
  fill(db, 2000, 1500)
  db.snapshots.create('holds every leaf')
  await db.compact()
  const makeRoom = refuseGrowth(medium)
  // These take little room in the log, but each needs a copy of its leaf.
  const keys = Array.from({ length: 300 }, (_, index) => `${numbered(6 * index)}+`)
  for (const key of keys) db.put(key, Buffer.from(key))
  await db.close()

  const { handle, manager } = await openInside(medium)
  const read = () => keys.map((key) => String(handle.get(Buffer.from(key))))
  await kept(handle).verify()
  expect([manager.hasLeftovers, read()]).toEqual([true, keys])
  makeRoom()
  await handle.verify()
  expect([manager.hasLeftovers, read()]).toEqual([false, keys])
  // Pages that were written on the full disk may lack their mirrors until then.
  await handle.compact()
  audit(manager)
})
