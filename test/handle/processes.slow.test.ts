import { describe, expect, test } from 'vitest'
import { inChild, inWorker, runChild } from '../support/jobs.js'
import { DURABILITIES, holds, MARKER, store, temporaryPath } from '../support/store.js'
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
