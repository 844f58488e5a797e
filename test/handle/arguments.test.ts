import { expect, test } from 'vitest'
import { openStore, openVolume, PagesealError } from '../../src/index.js'
import { KEY, store, volume } from '../support/store.js'

const revoked = Proxy.revocable({}, {})
revoked.revoke()
const detached = new Uint8Array(8)
structuredClone(detached.buffer, { transfer: [detached.buffer] })
const lying = Object.defineProperty(new Uint8Array(8), 'length', { value: 2 ** 20 })

// No string here names a file: it is empty, has a NUL, or is too long.
const HOSTILE = [
  ...[undefined, null, true, NaN, -1, 0.5, 2 ** 53, 1n, Symbol(), '', '\0', 'x'.repeat(5000), () => {}],
  ...[[], {}, { unknown: 1 }, { limit: -1 }, { gt: 1 }, { admin: 1 }, { access: 1 }, { intervalMs: 0 }, { path: 1 }],
  ...[Object.create(null), Object.create(Buffer.prototype), revoked.proxy, detached, lying, new Float64Array(1)],
]

const COLLECTION = 'get has put delete clear range rangeKeys transaction transactionAsync setRules'
const HANDLE = 'transaction flush verify backup compact overlay stats'
const SNAPSHOTS = 'create list open revert delete diff setCheckpoints setAdminSecret'

const callsOn = (object, names, first) =>
  names.split(' ').map((name) => ({ name, first, call: object[name].bind(object) }))

async function everyCall() {
  const [db, disk] = [
    await store(':memory:', { durability: 'lazy' }),
    await volume(':memory:', { size: 100, durability: 'lazy' }),
  ]
  const binary = db.collection('binary', { keyEncoding: 'binary', valueEncoding: 'binary' })
  db.snapshots.create('name')
  const calls = [
    ...callsOn(db, `${COLLECTION} ${HANDLE} collection collections`, 'key'),
    ...callsOn(binary, COLLECTION, Buffer.of(1)),
    ...callsOn(db.snapshots, SNAPSHOTS, 'name'),
    ...callsOn(disk, 'read readInto write grow protect unprotect', 0),
  ]
  return { db, disk, calls }
}

const outcomeOf = async (call) => {
  try {
    await Promise.all([call()].filter((result) => result instanceof Promise))
  } catch (error) {
    return error
  }
}
const isOrderly = (error) => [TypeError, RangeError, PagesealError].some((type) => error instanceof type)

test('hostile arguments are refused in an orderly way, and harm nothing', async () => {
  const { db, disk, calls } = await everyCall()
  db.collection('kept').put('key', 'value')
  let refused = 0
  // These take no argument, are slow when they succeed, or would lock the others out.
  const rare = /verify|compact|overlay|setAdminSecret/
  for (const { name, first, call } of calls.filter(({ name }) => name !== 'revert')) {
    const lists = HOSTILE.flatMap((value) =>
      call.length > 1 || name === 'collection' || name === 'diff' ? [[value], [first, value]] : [[value]],
    )
    for (const list of rare.test(name) ? [[null], [1], [[]], [{ unknown: 1 }], [{ path: 1 }], [lying, null]] : lists) {
      const error = await outcomeOf(() => call(...list))
      if (error !== undefined) refused++
      if (error !== undefined && !isOrderly(error)) expect.fail(`${name} threw ${error.stack}`)
    }
  }
  for (const value of HOSTILE) expect(isOrderly(await outcomeOf(() => db.snapshots.revert(value)))).toBe(true)
  expect(refused).toBeGreaterThan(700)
  expect([db.collection('kept').get('key'), (await db.verify()).ok, (await disk.verify()).ok]).toEqual([
    'value',
    true,
    true,
  ])
})

test('hostile targets and options open nothing', async () => {
  for (const value of HOSTILE) {
    for (const open of [openStore, openVolume]) {
      const attempts = [
        () => open(value, { key: KEY }),
        () => open(':memory:', value),
        () => open(':memory:', { key: value }),
      ]
      for (const attempt of attempts) expect(isOrderly(await outcomeOf(attempt))).toBe(true)
    }
  }
})

test('every call after close is CLOSED', async () => {
  const { db, disk, calls } = await everyCall()
  db.put('key', 1)
  const [iterator, view, overlay] = [db.range(), db.snapshots.open('name'), await db.overlay()]
  calls.push(
    ...callsOn(iterator, 'next'),
    ...callsOn(view, 'get verify', 'key'),
    ...callsOn(overlay, 'get reset merge', 'key'),
  )
  await Promise.all([db.close(), db.close(), disk.close()])
  const special = { transaction: [() => {}], transactionAsync: [() => {}], setRules: [{}] }
  for (const name of ['setCheckpoints', 'range', 'rangeKeys', 'overlay', 'compact']) special[name] = []
  for (const { name, first, call } of calls) {
    const error = await outcomeOf(() => call(...(special[name] ?? [first])))
    expect([name, error?.code]).toEqual([name, 'CLOSED'])
  }
})
