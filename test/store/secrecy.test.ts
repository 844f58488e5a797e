import { inspect } from 'node:util'
import { expect, onTestFinished, test, vi } from 'vitest'
import * as secrets from '../../src/luks/secrets/secret.js'
import { Scratch } from '../../src/store/encoding/output.js'
import {
  CHEAP,
  DURABILITIES,
  holds,
  kept,
  KEY,
  marked,
  MARKER,
  newMedium,
  openInside,
  reachesMarker,
  store,
  temporaryPath,
  thrownBy,
} from '../support/store.js'

test('no key, value, name or secret is in any file, open or closed', async () => {
  const paths = [temporaryPath(), temporaryPath(), temporaryPath()]
  const db = await store(paths[0], { passphrase: MARKER, kdf: CHEAP })
  db.collection(MARKER).setRules({ versioned: false })
  db.snapshots.setAdminSecret(MARKER)
  db.snapshots.create(MARKER)
  for (const handle of [db, await db.overlay({ path: paths[1] })]) {
    for (const size of [100, 20_000]) handle.collection(MARKER).put(MARKER + size, marked(size))
  }
  await db.keys.rotate()
  await db.backup(paths[2])
  expect(paths.filter((path) => holds(path, MARKER))).toEqual([])
  await db.close()
  expect(paths.filter((path) => holds(path, MARKER))).toEqual([])
})

test('printing a handle, an iterator or an error shows no secret', async () => {
  const db = await store(':memory:', { passphrase: MARKER, kdf: CHEAP, valueEncoding: 'json' })
  const collection = db.collection(MARKER)
  collection.put(MARKER, MARKER)
  db.snapshots.create(MARKER)
  collection.setRules({ access: 'read-only' })
  const cycle = {}
  cycle[MARKER] = cycle
  const errors = [
    () => collection.put(MARKER, MARKER),
    () => db.put(MARKER.repeat(10_000), 1),
    () => db.put(MARKER, cycle),
    () => db.collection('c', { valueEncoding: 'msgpack' }).put(MARKER, [Symbol(MARKER)]),
    () => db.collection(MARKER.repeat(100)),
    () => db.snapshots.create(MARKER),
    () => db.snapshots.open(`${MARKER}!`),
  ].map(thrownBy)
  for (const error of errors) expect(error).toBeInstanceOf(Error)
  const handles = [
    db,
    db.keys,
    db.snapshots,
    collection,
    collection.range(),
    db.snapshots.open(MARKER),
    await db.overlay(),
  ]
  for (const shown of [...handles, ...errors]) {
    const text = inspect(shown, { depth: Infinity, showHidden: true }) + JSON.stringify(shown)
    expect(text).not.toMatch(new RegExp(`${MARKER}|Buffer|Uint8Array`))
  }
})

test.each(DURABILITIES)('a %s store erases its plaintext when idle and at close', async (durability) => {
  const medium = newMedium()
  const { handle, manager } = await openInside(medium, { durability })
  const work = () => {
    for (let index = 0; index < 200; index++) kept(handle).put(marked(50, index), marked(index * 20))
    expect(reachesMarker([manager])).toBe(true)
    return manager.frames.bytes
  }
  let frames = work()
  medium.runTimers(1000)
  await handle.flush()
  medium.runTimers(2000)
  expect([handle.stats().plaintextPages, reachesMarker([manager, frames])]).toEqual([0, false])
  frames = work()
  await handle.close()
  expect(reachesMarker([manager, frames])).toBe(false)
})

test.each(['msgpack', 'json'])(
  'no scratch holds a key or a %s value once its call has ended',
  async (valueEncoding) => {
    const db = await store(':memory:', { valueEncoding })
    const take = vi.spyOn(Scratch.prototype, 'take')
    onTestFinished(() => take.mockRestore())
    const outputs = () => take.mock.results.map(({ value }) => value)
    const buffers = new Set()
    const watched = {
      get field() {
        for (const output of outputs()) buffers.add(output.bytes)
        return MARKER
      },
    }
    const calls = [
      () => db.put(MARKER, [MARKER, watched, MARKER.repeat(1000)]),
      () => db.put(MARKER, [MARKER.repeat(10), -0, `${MARKER}€`]),
      () => expect(() => db.put(MARKER, [MARKER, new WeakMap()])).toThrow(TypeError),
      () => db.get(`${MARKER}é`),
      () => db.delete(MARKER),
    ]
    for (const call of calls) {
      call()
      expect(outputs().length).toBeGreaterThan(0)
      expect(reachesMarker([...outputs(), ...buffers])).toBe(false)
    }
  },
)

test("nothing that is stored or read is left in Node's Buffer pool", async () => {
  const db = await store()
  const text = `${MARKER}, but not in the pool`
  const bytes = new TextEncoder().encode(text.padEnd(40))
  const pools = new Set()
  for (const value of [text, Buffer.from(bytes.buffer), ['a', new Float64Array(bytes.buffer, 0, 5)], new Set([text])]) {
    pools.add(Buffer.allocUnsafe(1).buffer)
    db.put(text, value)
    expect([db.get(text), ...db.rangeKeys({ prefix: text })]).toEqual([value, text])
    pools.add(Buffer.allocUnsafe(1).buffer)
  }
  for (const pool of pools) expect(Buffer.from(pool).includes(bytes.subarray(0, text.length))).toBe(false)
})

test('every copy of the secret is erased after a close or a refused open', async () => {
  const takeSecret = vi.spyOn(secrets, 'takeSecret')
  const db = await store()
  await db.overlay({ path: newMedium() })
  await db.overlay({ path: newMedium(), passphrase: 'own', kdf: CHEAP })
  await db.backup(newMedium())
  await expect(db.overlay({ durability: 'wrong' })).rejects.toThrow(TypeError)
  for (const options of [{ durability: 'wrong' }, { keyEncoding: 'wrong' }]) {
    await expect(store(':memory:', options)).rejects.toThrow(TypeError)
  }
  await expect(store(1)).rejects.toThrow(TypeError)
  await db.close()
  const copies = takeSecret.mock.results.flatMap(({ value }) => value.key ?? [])
  takeSecret.mockRestore()
  expect(copies.length).toBeGreaterThan(2)
  expect(copies.filter((copy) => KEY.equals(copy))).toEqual([])
})
