import { describe, expect, test } from 'vitest'
import { inChild, inWorker, runChild } from '../support/jobs.js'
import { DURABILITIES, expectBytes, holds, MARKER, MiB, PAGE, store, temporaryPath, volume } from '../support/store.js'
import { expectNoStoreLeak } from '../support/store-scale.js'

async function commitForEver({ openStore, KEY, marked, path, durability, send }) {
  const db = await openStore(path, { key: KEY, durability, maxPlaintextBytes: 4096 })
  for (let version = (db.get('0')?.version ?? 0) + 1; ; version++) {
    db.transaction(() => {
      for (let key = 0; key < 20; key++) db.put(String(key), { version, padding: marked(key * 400) })
    })
    send(version)
  }
}

async function expectWhole(path, acknowledged) {
  expect(holds(path, MARKER)).toBe(false)
  const db = await store(path)
  const versions = [...db.range()].map(([, { version }]) => version)
  expect(versions).toEqual(Array(20).fill(versions[0]))
  expect(versions[0]).toBeGreaterThanOrEqual(acknowledged)
  expect((await db.verify()).ok).toBe(true)
  await db.close()
}

describe.each(DURABILITIES)('%s', (durability) => {
  test('SIGKILL keeps every acknowledged commit', async () => {
    const path = temporaryPath()
    for (const commits of [3, 12]) {
      const child = inChild(commitForEver, { path, durability })
      await child.until((messages) => messages.length >= commits)
      await expect(store(path, { readOnly: true })).rejects.toMatchObject({ code: 'LOCKED' })
      expect(await child.kill()).toMatchObject({ signal: 'SIGKILL', stderr: '' })
      await expectWhole(path, child.messages.at(-1))
    }
  })

  test('a worker that is terminated while it commits leaves the store whole and unlocked', async () => {
    const path = temporaryPath()
    const worker = inWorker(commitForEver, { path, durability })
    while ((await worker.next()) < 5);
    await worker.terminate()
    await expectWhole(path, 5)
  })

  test.each([false, true])(
    'a process that forgets close() keeps its commits; exit in a transaction: %s',
    async (exits) => {
      const job = async ({ openStore, KEY, path, durability, exits }) => {
        const db = await openStore(path, { key: KEY, durability, maxPlaintextBytes: 4096 })
        db.snapshots.setCheckpoints({ intervalMs: 60_000 })
        db.put('first', 1)
        db.flush().catch(() => {})
        await null
        db.put('second', 2)
        if (exits) db.transaction(() => (db.put('open', Buffer.alloc(500_000)), process.exit()))
      }
      const path = temporaryPath()
      await runChild(job, { path, durability, exits })
      const db = await store(path)
      expect([[...db.rangeKeys()], db.recovery.crashed]).toEqual([['first', 'second'], false])
    },
  )
})

test('opening and closing leaks nothing', () => expectNoStoreLeak(30))

/** It awaits only promises, so no timer runs. Each commit is reported once it has returned. */
async function countForEver({ openStore, openVolume, KEY, path, kind, send }) {
  const options = { key: KEY, durability: 'lazy', maxPlaintextBytes: 4096 }
  const file = await (kind === 'store' ? openStore(path, options) : openVolume(path, { ...options, size: 2 ** 30 }))
  for (let count = 1; ; count++) {
    if (kind === 'store') file.put(String(count), count)
    else file.write((count - 1) * 100, Buffer.alloc(100, 1))
    send(count)
    await null
  }
}

describe.each(['SIGKILL', 'SIGTERM'])('%s of a busy lazy writer keeps every commit that has returned', (signal) => {
  test.each(['store', 'volume'])('to a %s', async (kind) => {
    const path = temporaryPath()
    const child = inChild(countForEver, { path, kind })
    await child.until((messages) => messages.length >= 2000)
    expect(await child.kill(signal)).toMatchObject({ signal, stderr: '' })
    const file = await (kind === 'store' ? store(path) : volume(path))
    const { commit } = file
    expect(commit).toBeGreaterThanOrEqual(child.messages.at(-1))
    if (kind === 'store') {
      const values = [...file.range()].map(([, value]) => value).sort((a, b) => a - b)
      expect(values).toEqual(Array.from({ length: commit }, (_, index) => index + 1))
    } else {
      expectBytes(file.read(0, commit * 100 + PAGE), Buffer.alloc(commit * 100 + PAGE).fill(1, 0, commit * 100))
    }
    expect([file.recovery.crashed, (await file.verify()).ok]).toEqual([true, true])
  })
})

test('a loop of deletes over a range makes room under a limit on the size of files', async () => {
  const job = async ({ openStore, KEY, path }) => {
    const db = await openStore(path, { key: KEY })
    const counts = { added: 0, deleted: 0 }
    const addFifty = () => {
      for (let index = 0; index < 50; index++)
        db.put(String(Math.imul(counts.added + index, 0x9e3779b1) >>> 0), 'x'.repeat(300))
    }
    try {
      for (; ; counts.added += 50) db.transaction(addFifty)
    } catch (error) {
      if (error.code !== 'NO_SPACE') throw error
    }
    for (const key of db.rangeKeys({ limit: 4000 })) if (key % 2 === 1) counts.deleted += db.delete(key)
    db.put('again', 1)
    return counts
  }
  const path = temporaryPath()
  const { added, deleted } = await runChild(job, { path }, { fileLimitBytes: 8 * MiB })
  expect(deleted).toBeGreaterThan(1500)
  expect([...(await store(path)).rangeKeys()]).toHaveLength(added - deleted + 1)
})
