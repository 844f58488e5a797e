import { setTimeout } from 'node:timers/promises'
import { expect } from 'vitest'
import { versionsOf } from './data.js'
import { inWorker } from './jobs.js'
import { contentOf, expectBytes, holds, MARKER, open, PAGE, temporaryPath } from './region.js'

async function writeForever({ attachRegion, writeCells, shared, writer, persisted, stop, send }) {
  const region = await attachRegion(shared)
  for (let turn = 0; turn === 0 || Atomics.load(stop, writer) === 0; turn++) {
    // One ahead of anything that the last worker in this place may have left.
    const version = Atomics.load(persisted, writer) + 2
    writeCells(region, writer, 2, version)
    region.withPages(4096, 8192, () => region.persist())
    Atomics.store(persisted, writer, version)
    if (turn === 0) send('running')
  }
  await region.close()
  return 'stopped'
}

/** One worker goes on writing while others, on the same pages and in the only other lane, are terminated. */
export async function terminateRepeatedly({ mode, medium, ...host }, rounds) {
  const path = temporaryPath(medium)
  const engine = host.withoutAddon ? 'node' : 'auto'
  const region = await open(path, {
    mode,
    medium,
    engine,
    size: 24 * PAGE,
    lanes: 3,
    maxPlaintextBytes: 16 * PAGE,
    idleMs: 3,
  })
  const [persisted, stop] = [0, 1].map(() => new Int32Array(new SharedArrayBuffer(8)))
  const start = (writer) => inWorker(writeForever, { shared: region.share(), writer, persisted, stop, ...host })
  const survivor = start(0)
  await survivor.next()
  for (let round = 0; round < rounds; round++) {
    const victim = start(1)
    await victim.next()
    await setTimeout(round % 7)
    await victim.terminate()
    if (round % 2 === 0) continue
    expect(Math.min(...versionsOf(region.read(0, region.size), 1, 2))).toBeGreaterThanOrEqual(persisted[1])
  }
  Atomics.store(stop, 0, 1)
  expect(await survivor.next()).toBe('stopped')
  const content = region.read(0, region.size)
  expect(new Set(versionsOf(content, 0, 2))).toEqual(new Set([persisted[0]]))
  expect(Math.min(...versionsOf(content, 1, 2))).toBeGreaterThanOrEqual(persisted[1])
  await region.close()
  expect(holds(path, MARKER)).toBe(false)
  expectBytes(await contentOf(path), content)
}
