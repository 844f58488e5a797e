import { describe, expect, test } from 'vitest'
import { audit } from '../support/audit.js'
import {
  codeOf,
  DURABILITIES,
  expectFilled,
  fill,
  kept,
  MiB,
  newMedium,
  openInside,
  pattern,
  store,
  TINY,
} from '../support/store.js'
import { expectConstantSnapshots } from '../support/store-scale.js'

const namesOf = (db) => db.snapshots.list().map(({ name }) => name)

describe('snapshots', () => {
  test('create and revert write a few pages at 10 MiB', () => expectConstantSnapshots(10 * MiB))

  test('list their time, commit and space, which deleting frees', async () => {
    const medium = newMedium()
    const db = await store(medium)
    db.put('key', pattern(2 * MiB, 1))
    db.snapshots.create('old')
    medium.runTimers(5000)
    db.delete('key')
    db.snapshots.create('new')
    const [old, recent] = db.snapshots.list()
    expect([recent.createdAt - old.createdAt, old.commit, old.automatic, recent.heldBytes]).toEqual([5000, 1, false, 0])
    expect(codeOf(() => db.snapshots.create('old'))).toBe('PROTECTED')
    expect(codeOf(() => db.snapshots.open('old').put('key', 1))).toBe('READ_ONLY')
    await db.close()

    const again = await store(medium)
    await again.compact()
    const before = medium.size
    again.snapshots.delete('old')
    await again.compact()
    expect(old.heldBytes).toBeGreaterThan(2 * MiB)
    expect(Math.abs(before - medium.size - old.heldBytes)).toBeLessThan(MiB / 4)
  })

  test('survive reopening, compaction, rotation and backup', async () => {
    const [medium, copy] = [newMedium(), newMedium(2)]
    let db = await store(medium)
    for (const seed of [1, 2, 3]) {
      fill(db, 100, 3000, seed)
      db.snapshots.create(`s${seed}`)
    }
    db.snapshots.delete('s1')
    db.snapshots.revert('s2')
    await db.close()
    db = await store(medium)
    await db.compact()
    await db.keys.rotate()
    await db.backup(copy)
    for (const file of [db, await store(copy)]) {
      expectFilled(file, 100, 3000, 2)
      for (const seed of [2, 3]) expectFilled(file.snapshots.open(`s${seed}`), 100, 3000, seed)
    }
  })

  test.each(DURABILITIES)('a list longer than the frames is never read half written, when %s', async (durability) => {
    const { handle, manager } = await openInside(newMedium(), { durability, ...TINY })
    const nameOf = (index) => String(index).padEnd(1024 - index, '\n')
    for (let index = 0; index < 70; index++) kept(handle).snapshots.create(nameOf(index))
    for (let index = 0; index < 12; index++) handle.snapshots.delete(nameOf(index))
    expect(namesOf(handle)).toEqual(Array.from({ length: 58 }, (_, index) => nameOf(index + 12)))
    audit(manager)
  })
})

describe('checkpoints', () => {
  async function tick(policy, rounds) {
    const medium = newMedium()
    const db = await store(medium)
    db.snapshots.create('by hand')
    db.snapshots.setCheckpoints(policy)
    for (let round = 1; round <= rounds; round++) {
      db.put('round', round)
      medium.runTimers(policy.intervalMs)
    }
    return { db, medium }
  }
  const roundsIn = (db) => namesOf(db).map((name) => db.snapshots.open(name).get('round'))

  test('are made at the interval, and only after a change', async () => {
    const { db, medium } = await tick({ intervalMs: 1000 }, 3)
    await db.compact()
    medium.runTimers(10_000)
    expect(roundsIn(db)).toEqual([undefined, 1, 2, 3])
    db.snapshots.setCheckpoints(undefined)
    db.put('round', 4)
    medium.runTimers(10_000)
    expect(namesOf(db)).toHaveLength(4)
  })

  test('are kept by count, also after reopening', async () => {
    const { db, medium } = await tick({ intervalMs: 1000, keepCount: 2 }, 5)
    expect(roundsIn(db)).toEqual([undefined, 4, 5])
    db.put('round', 6)
    await db.close()
    medium.runTimers(1000)
    expect(roundsIn(await store(medium))).toEqual([undefined, 5, 6])
  })

  test('are kept by age, but the newest stays', async () => {
    const { db, medium } = await tick({ intervalMs: 1000, maxAgeMs: 2500 }, 6)
    expect(roundsIn(db)).toEqual([undefined, 4, 5, 6])
    medium.runTimers(60_000)
    db.put('round', 7)
    medium.runTimers(60_000)
    db.put('round', 8)
    medium.runTimers(60_000)
    expect(roundsIn(db)).toEqual([undefined, 8])
  })

  test('outlast a clock that jumps ahead: age removes two for each new one', async () => {
    const MONTH_MS = 31 * 86_400_000
    const { db, medium } = await tick({ intervalMs: 60_000, maxAgeMs: 86_400_000 }, 10)
    await db.close()
    medium.runTimers(MONTH_MS)
    await (await store(medium)).close()
    const reopened = await store(medium)
    medium.runTimers(10 * 60_000)
    expect(roundsIn(reopened)).toEqual([undefined, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10])
    reopened.put('round', 11)
    medium.runTimers(10 * 60_000)
    expect(roundsIn(reopened)).toEqual([undefined, 3, 4, 5, 6, 7, 8, 9, 10, 11])
  })
})

describe('rules', () => {
  test('an unversioned collection holds no space in snapshots, and is empty after a revert', async () => {
    const db = await store()
    const cache = db.collection('cache')
    cache.setRules({ versioned: false })
    fill(cache, 100, 3000)
    db.snapshots.create('a')
    fill(cache, 100, 3000, 1)
    expect([db.snapshots.list()[0].heldBytes, db.snapshots.diff('a')]).toEqual([0, []])
    db.snapshots.revert('a')
    expect([[...cache.range()], cache.rules.versioned]).toEqual([[], false])
  })

  test('a copy of a snapshot from before a collection was left out keeps it when it is versioned again', async () => {
    const [db, medium] = [await store(), newMedium()]
    db.collection('c').put('key', 1)
    db.snapshots.create('a')
    db.collection('c').setRules({ versioned: false })
    await db.snapshots.open('a').backup(medium)
    const copy = (await store(medium)).collection('c')
    copy.setRules({ versioned: true })
    expect(copy.get('key')).toBe(1)
  })

  test('are stored in the file, and bind overlays and older handles', async () => {
    const medium = newMedium()
    let db = await store(medium)
    const early = db.collection('log')
    early.put('a', 1)
    db.snapshots.create('free')
    const earlyOverlay = await db.overlay()
    earlyOverlay.collection('log').clear()
    db.collection('log').setRules({ access: 'append-only' })
    db.setRules({ access: 'read-only' })
    expect([codeOf(() => early.put('a', 2)), codeOf(() => earlyOverlay.merge())]).toEqual(['PROTECTED', 'PROTECTED'])
    await db.close()
    db = await store(medium)
    for (const handle of [await db.overlay(), await db.snapshots.open('free').overlay(), db]) {
      const log = handle.collection('log')
      log.put('b', 2)
      const calls = [() => log.put('a', 2), () => log.put('b', 3), () => log.delete('a'), () => log.clear()]
      for (const call of [...calls, () => handle.put('a', 1), () => handle.clear()])
        expect(codeOf(call)).toBe('PROTECTED')
      if (handle !== db) expect(codeOf(() => log.setRules({ access: 'writable' }))).toBe('UNSUPPORTED')
    }
  })

  test('the admin secret guards everything that could erase history', async () => {
    const medium = newMedium()
    let db = await store(medium)
    db.snapshots.create('before the secret')
    db.snapshots.setAdminSecret('sesame')
    db.setRules({ access: 'append-only' })
    await db.close()
    db = await store(medium)
    const calls = [
      (options) => db.snapshots.revert('before the secret', options),
      (options) => db.snapshots.delete('before the secret', options),
      (options) => db.snapshots.setCheckpoints({ intervalMs: 1, keepCount: 1 }, options),
      (options) => db.setRules({ access: 'writable' }, options),
      (options) => db.collection('c').setRules({ versioned: false }, options),
      (options) => db.snapshots.setAdminSecret(undefined, options),
    ]
    for (const call of calls) {
      const { commit } = db
      expect([codeOf(() => call()), codeOf(() => call({ admin: 'wrong' })), db.commit]).toEqual([
        'PROTECTED',
        'PROTECTED',
        commit,
      ])
      call({ admin: 'sesame' })
    }
    expect(codeOf(() => db.snapshots.setCheckpoints(undefined))).toBeUndefined()
  })
})

test('a key that was put and deleted again is in no diff', async () => {
  const db = await store()
  db.snapshots.create('a')
  db.put('key', 1)
  db.delete('key')
  expect(db.snapshots.diff('a')).toEqual([])
})
