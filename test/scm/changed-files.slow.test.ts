// What another program can do to a file while a handle has it open.
import fs from 'node:fs'
import { constants } from 'node:os'
import { dirname, join } from 'node:path'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { addon } from '../../src/base/addon.js'
import { inChild, inWorker, runChild } from '../support/jobs.js'
import {
  contentOf,
  create,
  eventually,
  expectBytes,
  expectFilled,
  failure,
  fill,
  HAS_PMEM,
  hashOf,
  kept,
  marked,
  MODES,
  open,
  PAGE,
  snapshot,
  store,
  temporaryPath,
  thrownBy,
  volume,
} from '../support/store.js'

afterEach(() => vi.restoreAllMocks())

const REMOVED = failure('IO', 'removed or replaced')
const OVERWRITTEN = failure('IO', 'copied a file over it')

/** Mapped, through `node:fs`, and on persistent memory. */
const HOSTS = [{}, { engine: 'node' }, ...(HAS_PMEM ? [{ medium: 'pmem' }] : [])]

/** Each opens a handle, and returns it with a call that changes it and makes the change durable. */
const KINDS = {
  async store(path, options) {
    const handle = await store(path, options)
    return { handle, change: async (text) => handle.put('key', text) }
  },
  async 'lazy volume'(path, options) {
    const handle = await volume(path, { size: PAGE, durability: 'lazy', ...options })
    const change = async (text) => {
      handle.write(0, Buffer.from(text))
      await handle.flush()
    }
    return { handle, change }
  },
  async overlay(path, { engine }) {
    const base = await store(':memory:', { engine })
    const handle = kept(await base.overlay({ path }))
    return { handle, change: async (text) => handle.put('key', text) }
  },
  'sealed region': (path, options) => region(path, { mode: 'sealed', ...options }),
  'in-place region': (path, options) => region(path, { mode: 'in-place', ...options }),
}

async function region(path, options) {
  const handle = await open(path, { size: 4 * PAGE, lanes: 1, maxSize: 8 * PAGE, ...options })
  const change = async (text) => {
    handle.write(0, Buffer.from(text))
    handle.persist()
  }
  return { handle, change }
}

const CASES = Object.keys(KINDS).flatMap((kind) => [...HOSTS, { engine: 'noble' }].map((host) => [kind, host] as const))

const REMOVALS = {
  unlink: (path) => fs.rmSync(path),
  'rename over it': (path) => {
    fs.writeFileSync(`${path}.new`, 'other')
    fs.renameSync(`${path}.new`, path)
  },
  'removing its folder': (path) => fs.rmSync(dirname(path), { recursive: true }),
}

describe.each(CASES)('%s with %o', (kind, host) => {
  test('goes on after a move, and fails after a removal', async () => {
    const folder = dirname(temporaryPath(host.medium))
    fs.mkdirSync(join(folder, 'old'))
    const { handle, change } = await KINDS[kind](join(folder, 'old/file'), host)
    fs.renameSync(join(folder, 'old'), join(folder, 'new'))
    await change('moved')
    fs.rmSync(join(folder, 'new/file'))
    await expect(change('lost')).rejects.toMatchObject(REMOVED)
    await expect(handle.close()).rejects.toMatchObject(REMOVED)
  })

  test.skipIf(addon === undefined)('writes nothing to an earlier copy of itself', async () => {
    const path = temporaryPath(host.medium)
    const { handle, change } = await KINDS[kind](path, host)
    await change('first')
    const copy = snapshot(path)
    await change('second')
    fs.copyFileSync(copy, path)
    await expect(change('third')).rejects.toMatchObject(OVERWRITTEN)
    await expect(handle.close()).rejects.toMatchObject(OVERWRITTEN)
    expect(hashOf(path)).toBe(hashOf(copy))
  })
})

describe('a removed file', () => {
  test('fails a key change that had begun', async () => {
    const path = temporaryPath()
    const adding = (await store(path)).keys.add({ key: marked(32) })
    fs.rmSync(path)
    await expect(adding).rejects.toMatchObject(REMOVED)
  })

  const STORE_CALLS = {
    put: async (db) => db.put('key', 1),
    flush: (db) => db.flush(),
    'a key change': (db) => db.keys.add({ key: marked(32) }),
    close: (db) => db.close(),
  }
  test.each(Object.keys(REMOVALS))('by %s fails whichever call of a store comes first', async (removal) => {
    for (const [name, call] of Object.entries(STORE_CALLS)) {
      const path = temporaryPath()
      const db = await store(path)
      db.put('key', 0)
      REMOVALS[removal](path)
      await expect(call(db), name).rejects.toMatchObject(REMOVED)
    }
  })

  test.each(['persist', 'seal', 'grow', 'keys', 'close'])(
    'fails %s of a region, which can still be read',
    async (name) => {
      const path = await create(marked(PAGE))
      const handle = await open(path)
      fs.rmSync(path)
      const special = { grow: () => handle.grow(2 * PAGE), keys: () => handle.keys.rotate() }
      const call = async () => (name in special ? special[name]() : handle[name]())
      await expect(call()).rejects.toMatchObject(REMOVED)
      if (name !== 'close') expectBytes(handle.read(0, PAGE), marked(PAGE))
    },
  )

  test.each(['sync', 'lazy'])('can be saved by backup(), with %s commits', async (durability) => {
    const [path, saved] = [temporaryPath(), temporaryPath()]
    const db = await store(path, { durability, idleMs: 5 })
    fill(db, 30, 3000)
    fs.rmSync(path)
    // With lazy commits it is the timer that notices.
    await eventually(() => thrownBy(() => fill(db, 1, 3000))).toMatchObject(REMOVED)
    expect(thrownBy(() => db.put('refused', 1))).toMatchObject(REMOVED)
    await db.backup(saved)
    expectFilled(await store(saved), 30, 3000)
  })

  test('closes quietly if it never had a commit', async () => {
    const path = temporaryPath()
    const db = await store(path)
    fs.rmSync(path)
    await expect(db.close()).resolves.toBeUndefined()
  })

  test('is no error to a reader', async () => {
    const path = temporaryPath()
    const writer = await store(path)
    writer.put('key', 1)
    await writer.close()
    const db = await store(path, { readOnly: true })
    fs.rmSync(path)
    await db.flush()
    expect(db.get('key')).toBe(1)
    await db.close()
  })

  test.each([
    ['openStore', false],
    ['openStore', true],
    ['openRegion', false],
    ['openRegion', true],
  ])('from %s is reported at exit only if writes were waiting: %s', async (opener, waiting) => {
    const job = async ({ openStore, openRegion, KEY, fs, path, opener, waiting }) => {
      if (opener === 'openStore') {
        const db = await openStore(path, { key: KEY, durability: 'lazy' })
        db.put('key', 1)
        if (!waiting) await db.flush()
      } else {
        const handle = await openRegion(path, { key: KEY, size: 1, lanes: 1 })
        handle.write(0, Buffer.of(1))
        if (!waiting) handle.persist()
      }
      fs.rmSync(path)
    }
    const { ended } = inChild(job, { path: temporaryPath(), opener, waiting })
    const reported = { code: 1, stderr: expect.stringContaining('removed or replaced') }
    expect(await ended).toMatchObject(waiting ? reported : { code: 0, stderr: '' })
  })
})

test('a backup that is removed or overwritten while it is written fails', async () => {
  const db = await store()
  fill(db, 600, 4000)
  const other = await create(marked(PAGE))
  const attempt = async (interfere) => {
    const path = temporaryPath()
    const outcome = db.backup(path).catch((error) => error)
    while (!fs.existsSync(path)) await new Promise(setImmediate)
    interfere(path)
    return { path, error: await outcome }
  }
  expect((await attempt((path) => fs.rmSync(path))).error).toMatchObject(REMOVED)
  const { path, error } = await attempt((path) => fs.copyFileSync(other, path))
  expect(error).toMatchObject(OVERWRITTEN)
  expect(hashOf(path)).toBe(hashOf(other))
})

describe('a file that is copied over', () => {
  /** `inPlace` is like `dd conv=notrunc`: it never empties the file, so only the contents can tell. */
  const overwrite = (source, path, inPlace) => {
    fs.writeFileSync(path, fs.readFileSync(source), { flag: inPlace ? 'r+' : 'w' })
    fs.truncateSync(path, fs.statSync(source).size)
  }
  const WAYS = HOSTS.flatMap((host) => [false, true].map((inPlace) => ({ host, inPlace })))

  test.each(WAYS)('is left alone by a store, whatever it is, with %o', async ({ host, inPlace }) => {
    for (const source of ['backup', 'closed copy', 'open copy', 'longer store']) {
      if (source === 'open copy' && inPlace && host.medium === 'pmem') continue
      const path = temporaryPath(host.medium)
      let copy = temporaryPath()
      const first = await store(source === 'longer store' ? copy : path)
      fill(first, source === 'longer store' ? 300 : 3, 3000)
      await first.close()
      if (source === 'closed copy') copy = snapshot(path)
      const db = await store(path, { ...host, maxPlaintextBytes: PAGE })
      fill(db, 100, 3000)
      if (source === 'backup') await db.backup(copy)
      if (source === 'open copy') copy = snapshot(path)
      fill(db, 100, 3000, 1)
      overwrite(copy, path, inPlace)
      expect(thrownBy(() => [...db.range()])).toMatchObject(OVERWRITTEN)
      await expect(db.close()).rejects.toMatchObject(OVERWRITTEN)
      expect(hashOf(path), source).toBe(hashOf(copy))
    }
  })

  const REGION_CALLS = {
    read: (handle) => handle.read(PAGE, 1),
    view: (handle) => handle.withPages(PAGE, 1, ([view]) => view.fill(1)),
    seal: (handle) => handle.seal(),
    grow: (handle) => handle.grow(3 * PAGE),
    keys: (handle) => handle.keys.backupHeader(),
  }
  test.each(MODES.flatMap((mode) => HOSTS.map((host) => ({ mode, ...host }))))(
    'is left alone by whichever call of a region comes first, with %o',
    async (options) => {
      const copy = await create(marked(2 * PAGE), { ...options, lanes: 1, maxSize: 3 * PAGE })
      const before = fs.readFileSync(copy)
      const path = temporaryPath(options.medium)
      for (const [name, call] of Object.entries(REGION_CALLS)) {
        fs.copyFileSync(copy, path)
        const handle = await open(path, options)
        // An in-place region now takes both pages for plaintext; a sealed one has only the first in a frame.
        handle.write(0, marked(options.mode === 'sealed' ? 1 : 2 * PAGE))
        overwrite(copy, path, true)
        expect(
          thrownBy(() => call(handle)),
          name,
        ).toMatchObject(OVERWRITTEN)
        await expect(handle.close()).rejects.toMatchObject(OVERWRITTEN)
        expectBytes(fs.readFileSync(path), before)
      }
    },
  )

  test.each([false, true])('is left alone by timers and at exit; without the addon: %s', async (withoutAddon) => {
    const job = async ({ openStore, openRegion, KEY, fs, paths }) => {
      const key = KEY
      const early = await openStore(paths[0], { key, durability: 'lazy', idleMs: 1 })
      const late = await openStore(paths[1], { key })
      const handle = await openRegion(paths[2], { key, size: 1, lanes: 1, idleMs: 1 })
      for (const path of paths) fs.copyFileSync(path, `${path}.copy`)
      early.put('key', 1)
      await early.flush()
      early.put('key', 2)
      late.put('key', 1)
      handle.write(0, Buffer.of(1))
      handle.persist()
      handle.write(0, Buffer.of(2))
      for (const path of paths) fs.copyFileSync(`${path}.copy`, path)
      await new Promise((resolve) => setTimeout(resolve, 20))
    }
    const paths = [temporaryPath(), temporaryPath(), temporaryPath()]
    const { code, stderr } = await inChild(job, { paths, withoutAddon }).ended
    expect([code, stderr.match(/copied a file over it/g)?.length]).toEqual([1, 3])
    for (const path of paths) expect(hashOf(path)).toBe(hashOf(`${path}.copy`))
  })

  test.skipIf(addon === undefined)('is not imagined where the file system cannot reserve space', async () => {
    vi.spyOn(addon, 'reserve').mockReturnValue(constants.errno.EOPNOTSUPP)
    const handle = await open(temporaryPath(), { size: PAGE, lanes: 1 })
    handle.grow(600 * PAGE)
    expectBytes(handle.read(599 * PAGE, PAGE), Buffer.alloc(PAGE))
  })
})

describe.each(MODES.flatMap((mode) => HOSTS.map((host) => ({ mode, ...host }))))('a thread with %o', (options) => {
  const job = async ({ attachRegion, shared, send, receive }) => {
    const handle = await attachRegion(shared)
    for (let text = 'first'; ; text = await receive()) {
      try {
        handle.write(0, Buffer.from(text))
        handle.persist()
        send('durable')
      } catch ({ code, message }) {
        await handle.close().catch(() => {})
        return { code, message }
      }
    }
  }

  async function attached(beforeAttach = (path) => path) {
    const created = temporaryPath(options.medium)
    const handle = await open(created, { size: PAGE, lanes: 2, maxSize: 2 * PAGE, ...options })
    const shared = handle.share()
    const path = beforeAttach(created)
    const worker = inWorker(job, { shared })
    expect(await worker.next()).toBe('durable')
    const write = (text) => {
      worker.send(text)
      return worker.next()
    }
    return { handle, path, write }
  }

  test.skipIf(process.platform !== 'linux')('attaches after a move, and fails after a removal', async () => {
    const { handle, path, write } = await attached((path) => {
      fs.renameSync(path, `${path}.moved`)
      return `${path}.moved`
    })
    // Growth changes the superblock that the thread watches.
    handle.grow(2 * PAGE)
    expect(await write('second')).toBe('durable')
    fs.rmSync(path)
    expect(await write('third')).toMatchObject({ code: 'IO', message: expect.stringContaining('removed or replaced') })
    await expect(handle.close()).rejects.toMatchObject(REMOVED)
  })

  test.skipIf(addon === undefined)('writes nothing to a copy', async () => {
    const { handle, path, write } = await attached()
    const copy = snapshot(path)
    expect(await write('second')).toBe('durable')
    fs.copyFileSync(copy, path)
    expect(await write('third')).toMatchObject({ code: 'IO', message: expect.stringContaining('copied a file over') })
    await expect(handle.close()).rejects.toMatchObject(OVERWRITTEN)
    expect(hashOf(path)).toBe(hashOf(copy))
  })
})

test('a moved file closes cleanly and holds what was written after the move', async () => {
  const path = await create(marked(PAGE))
  const handle = await open(path)
  fs.renameSync(path, `${path}.moved`)
  handle.write(0, marked(PAGE, 'new'))
  await handle.close()
  expect((await open(snapshot(`${path}.moved`))).recovery.crashed).toBe(false)
  expectBytes(await contentOf(`${path}.moved`), marked(PAGE, 'new'))
})

describe.skipIf(process.platform === 'win32')('permissions', () => {
  test.each(['store', 'sealed region', 'in-place region'])('recovery keeps the mode of a %s', async (kind) => {
    const path = temporaryPath()
    await KINDS[kind](path, {})
    const crashed = snapshot(path)
    fs.chmodSync(crashed, 0o640)
    expect((await KINDS[kind](crashed, {})).handle.recovery.crashed).toBe(true)
    expect(fs.statSync(crashed).mode & 0o777).toBe(0o640)
  })

  test('an empty file that becomes a store is made private', async () => {
    const path = temporaryPath()
    fs.writeFileSync(path, '', { mode: 0o644 })
    await store(path)
    expect(fs.statSync(path).mode & 0o777).toBe(0o600)
  })

  test.each([false, true])('a folder need not be readable; without the addon: %s', async (withoutAddon) => {
    const job = async ({ openStore, KEY, fs, internal, folder }) => {
      const { addon } = await internal('base/addon')
      let syncs = 0
      // A real sync of the file system would wait for the writes of every other test.
      const countSync = () => {
        syncs++
        return 0
      }
      if (addon !== undefined) addon.syncFileSystem = countSync
      if (process.getuid() === 0) {
        fs.chownSync(folder, 65534, 65534)
        process.setuid(65534)
      }
      try {
        fs.chmodSync(folder, 0o333)
        const db = await openStore(`${folder}/new`, { key: KEY })
        db.put('key', 'value')
        fs.copyFileSync(`${folder}/new`, `${folder}/crashed`)
        fs.chmodSync(folder, 0o111)
        const recovered = await openStore(`${folder}/crashed`, { key: KEY })
        return [recovered.recovery.crashed, recovered.get('key'), syncs]
      } finally {
        fs.chmodSync(folder, 0o700)
      }
    }
    const result = await runChild(job, { folder: dirname(temporaryPath()), withoutAddon })
    expect(result).toEqual([true, 'value', withoutAddon || addon === undefined ? 0 : 2])
  })
})
