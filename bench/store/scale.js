// What must not depend on a store's size: opening after a crash, the memory of a scan, and the cost of a snapshot.
import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { openVolume } from '../../dist/index.js'
import { median, progress } from '../measure.js'
import { diskFolder, startChild } from './children.js'

async function measureRecovery(path, keyCount) {
  progress(`scale, ${keyCount} keys`)
  let call = await startChild('scale-child.js', [path])
  await call('fill', keyCount)
  const samples = []
  for (let round = 0; round < 5; round++) {
    await call('crash').catch(() => {})
    call = await startChild('scale-child.js', [path])
    samples.push(await call('recover'))
  }
  const { count, scanBytes } = await call('scan')
  if (count !== keyCount) throw new Error(`The scan found ${count} of ${keyCount} keys`)
  await call('crash').catch(() => {})
  const middle = (field) => median(samples.map((sample) => sample[field]))
  return { keyCount, openMs: middle('openMs'), firstPutMs: middle('firstPutMs'), scanBytes }
}

async function measureSnapshots(path, size) {
  progress(`scale, snapshots of ${size} bytes`)
  const volume = await openVolume(path, { key: randomBytes(32), size })
  const block = randomBytes(2 ** 20)
  for (let offset = 0; offset < size; offset += block.length) volume.write(offset, block)
  const cost = (operation) => {
    const [pages, startMs] = [volume.stats().pagesWritten, performance.now()]
    operation()
    return { pages: volume.stats().pagesWritten - pages, ms: performance.now() - startMs }
  }
  const create = cost(() => volume.snapshots.create('before'))
  volume.write(0, randomBytes(2 ** 20))
  const revert = cost(() => volume.snapshots.revert('before'))
  await volume.close()
  return { size, create, revert }
}

export async function run({ quick }) {
  const folder = diskFolder()
  const results = { recovery: [], snapshots: [] }
  for (const keyCount of [100_000, quick ? 200_000 : 10_000_000]) {
    results.recovery.push(await measureRecovery(join(folder, `${keyCount}`), keyCount))
  }
  for (const size of [10 * 2 ** 20, quick ? 2 ** 24 : 2 ** 30])
    results.snapshots.push(await measureSnapshots(join(folder, `${size}`), size))
  return results
}
