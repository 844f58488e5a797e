import { once } from 'node:events'
import { expect, test } from 'vitest'
import { readHeader } from '../../src/luks/header/header.js'
import { Layout } from '../../src/scm/layout.js'
import { COPY_FINISHED, encodeProgress } from '../../src/scm/progress-word.js'
import { decodeSuperblock, loadSuperblocks } from '../../src/scm/superblock.js'
import { MARKER, workspace } from './support.js'

/** Page 0 is plaintext, and lane 2 has torn page 5 while decrypting it. */
async function crashedImage(w) {
  const region = await w.open('live', { size: 65536, mode: 'in-place', idleMs: Infinity })
  region.write(0, Buffer.from(MARKER))
  region.persist()
  const image = w.bytes('live')
  await region.close()
  const medium = { size: image.length, load: (offset, length) => image.subarray(offset, offset + length) }
  const { metadataEndBytes } = readHeader(medium)
  const layout = new Layout(decodeSuperblock(loadSuperblocks(medium, metadataEndBytes)[0])!, metadataEndBytes)
  image.copy(image, layout.bufferOffset(2), layout.pageOffset(5), layout.pageOffset(6))
  image.fill(0, layout.pageOffset(5), layout.pageOffset(5) + 512)
  encodeProgress(image.subarray(layout.progressOffset(2)), false, 5, 1)
  image[layout.progressOffset(2)] |= COPY_FINISHED
  return { image, layout }
}

test('inspect, info and read leave a crashed file as it is, and recover reports what it did', async () => {
  const w = workspace()
  const { image } = await crashedImage(w)
  w.put('r', image)
  const env = { PAGESEAL_PASSPHRASE: undefined }
  const { stdout } = await w.run('inspect r', { env })
  expect(stdout).toMatch(/lane 2 +0x0000000000005001 +decrypt page 5: Copy finished/)
  expect(stdout).toContain('0  .####!##########\n')
  expect((await w.run('info r', { env })).stdout).toMatch(/not closed[^]*engine +\w+[^]*unauthenticated/)
  const read = await w.run('read r')
  expect(read.bytes).toEqual(Buffer.concat([Buffer.from(MARKER)], 65536))
  expect(read.stderr).toMatch(/may hold plaintext/)
  expect(w.bytes('r').equals(image)).toBe(true)

  expect((await w.run('recover r')).stdout).toMatch(/lane 2: redid the decryption of page 5.*\n.*encrypted 2 pages/)
  expect(w.bytes('r').includes(MARKER)).toBe(false)
  expect(JSON.parse((await w.run('recover r --json')).stdout)).toMatchObject({ crashed: false, replayed: [] })
})

test('inspect shows a nonsensical word and a cut file instead of failing', async () => {
  const w = workspace()
  const { image, layout } = await crashedImage(w)
  image.fill(0xfd, layout.progressOffset(1), layout.progressOffset(1) + 8)
  w.put('r', image.subarray(0, layout.pageOffset(9) + 1))
  const { lanes, presentPages, bitmap } = JSON.parse((await w.run('inspect r --json')).stdout)
  expect(lanes.slice(0, 3).map(({ status }) => status)).toEqual(['idle', 'invalid', 'in flight'])
  expect(presentPages).toBe(9)
  expect(bitmap).toEqual({ clearMeans: 'plaintext', clearPages: 1, clearRuns: [{ firstPage: 0, count: 1 }] })
})

test.each(['SIGINT', 'SIGTERM'] as const)(
  '%s during a write seals the region and keeps what was taken',
  async (signal) => {
    const w = workspace()
    await w.region('r', { mode: 'in-place', size: 2 ** 23 })
    const { child, done } = w.start('write r')
    // More than a pipe holds, so the command has begun to write when this returns.
    await new Promise((resolve) => child.stdin!.write(MARKER.repeat(100_000), resolve))
    child.kill(signal)
    const result = await done
    expect(result.signal).toBe(signal)
    expect(w.bytes('r').includes(MARKER)).toBe(false)
    const written = Number(/(\d+) bytes/.exec(result.stderr)![1])
    const region = await w.open('r')
    expect(region.recovery.crashed).toBe(false)
    expect(region.read(0, written + 1).toString() === `${MARKER.repeat(100_000).slice(0, written)}\0`).toBe(true)
    await region.close()
  },
)

test('a closed pipe ends a read quietly', async () => {
  const w = workspace()
  await w.region('r', { size: 2 ** 23 })
  const { child, done } = w.start('read r')
  await once(child.stdout!, 'data')
  child.stdout!.destroy()
  expect(await done).toMatchObject({ status: 141, stderr: '' })
})
