import { setTimeout } from 'node:timers/promises'
import { expect } from 'vitest'
import { versionsOf } from './data.js'
import { inChild } from './jobs.js'
import { contentOf, create, hashOf, holds, MARKER, open, PAGE } from './region.js'

async function writeWithTwoWorkers({ openRegion, startWorker, KEY, path, medium, first, withoutAddon, send }) {
  const region = await openRegion(path, { key: KEY, medium, maxPlaintextBytes: 24 * 4096, idleMs: 2 })
  const write = async ({ attachRegion, writeCells, shared, writer, first, send }) => {
    const region = await attachRegion(shared)
    for (let version = first; ; version++) {
      writeCells(region, writer, 2, version)
      region.persist()
      send({ writer, version })
    }
  }
  for (const writer of [0, 1]) {
    startWorker(write, { shared: region.share(), writer, first, withoutAddon }).on('message', send)
  }
}

/** Kills a process whose two workers share every page, again and again. Returns how many kills needed a replay. */
export async function killRepeatedly({ mode, medium, withoutAddon = false }, rounds) {
  const path = await create(Buffer.alloc(64 * PAGE), { mode, medium })
  let replays = 0
  for (let round = 1; round <= rounds; round++) {
    const first = round * 1_000_000
    const child = inChild(writeWithTwoWorkers, { path, medium, first, withoutAddon })
    const persisted = (writer) => child.messages.findLast((message) => message.writer === writer)?.version
    await child.until(() => persisted(0) && persisted(1))
    if (mode === 'sealed') expect(holds(path, MARKER)).toBe(false)
    await setTimeout((round * 7) % 23)
    expect(await child.kill()).toMatchObject({ signal: 'SIGKILL', stderr: '' })
    if (mode === 'sealed') expect(holds(path, MARKER)).toBe(false)

    const before = hashOf(path)
    const preview = await contentOf(path, { readOnly: true })
    expect(hashOf(path)).toBe(before)

    const region = await open(path, { medium })
    expect(region.recovery.crashed).toBe(true)
    replays += Math.sign(region.recovery.replayed.length)
    expect(holds(path, MARKER)).toBe(false)
    const content = region.read(0, region.size)
    expect(content.equals(preview)).toBe(true)
    for (const writer of [0, 1]) {
      const versions = versionsOf(content, writer, 2)
      expect(Math.min(...versions)).toBeGreaterThanOrEqual(persisted(writer))
      expect(Math.max(...versions) - Math.min(...versions)).toBeLessThanOrEqual(1)
    }
    await region.close()
  }
  return replays
}
