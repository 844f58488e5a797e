// Each test plants a bug that breaks one numbered invariant of src/recovery or src/pager.
import { afterEach, describe, expect, test, vi } from 'vitest'
import { EncryptedPages } from '../../src/cipher/encrypted-pages.js'
import { InPlaceBacking, VolatileBacking } from '../../src/pager/backing.js'
import { FramePool } from '../../src/pager/frame-pool.js'
import { PageTable } from '../../src/pager/page-table.js'
import { Threads } from '../../src/pager/threads.js'
import { Batch } from '../../src/recovery/batch.js'
import { Lane } from '../../src/recovery/lane.js'
import { DECRYPT, ENCRYPT, ROTATE, UNDO_WRITE_BACK } from '../../src/recovery/operations.js'
import { Device } from '../../src/scm/media/device.js'
import { inWorker } from '../support/jobs.js'
import {
  contentOf,
  create,
  expectBytes,
  failure,
  hashOf,
  marked,
  MODES,
  open,
  PAGE,
  thrownBy,
} from '../support/region.js'

afterEach(() => vi.restoreAllMocks())

const CONTENT = marked(4 * PAGE)

/** A region whose first two pages are dirty, with the bytes that they had before. */
async function dirtyRegion(mode) {
  const path = await create(CONTENT, { mode, runPages: 2, lanes: 2, maxSize: 16 * PAGE })
  const region = await open(path, { idleMs: Infinity })
  region.write(0, CONTENT.subarray(0, 2 * PAGE))
  return { path, region }
}

/** `hashBefore` gives the file as it was when the invariant broke. By default that is before the call. */
async function expectEnd({ path, region }, name, call, hashBefore = undefined) {
  const before = hashOf(path)
  const broken = failure('IO', `Invariant ${name} is broken`)
  expect(thrownBy(call)).toMatchObject(broken)
  vi.restoreAllMocks()
  expect(thrownBy(() => region.write(0, marked(1)))).toMatchObject(broken)
  await expect(region.close()).rejects.toMatchObject(broken)
  expect(hashOf(path)).toBe(hashBefore?.() ?? before)
  expectBytes(await contentOf(path), CONTENT)
}

describe.each(MODES)('%s', (mode) => {
  test('P4: a lane is entered while it runs', async () => {
    const subject = await dirtyRegion(mode)
    const run = vi.spyOn(Lane.prototype, 'run')
    let hash
    vi.spyOn(Device.prototype, 'fence').mockImplementationOnce(() => {
      hash = hashOf(subject.path)
      // The error is swallowed, so the outer run goes on until the device refuses it.
      thrownBy(() => run.mock.contexts[0].run(...run.mock.calls[0]))
    })
    await expectEnd(
      subject,
      'P4',
      () => subject.region.seal(),
      () => hash,
    )
  })

  test.each([
    ['is empty', []],
    ['names a page twice', [0, 0]],
    ['is out of order', [1, 0]],
    ['is larger than the buffer', [0, 1, 2]],
  ])('P6: a batch %s', async (_, pages) => {
    const subject = await dirtyRegion(mode)
    vi.spyOn(Batch.prototype, 'sort').mockImplementationOnce(function () {
      this.clear()
      for (const page of pages) this.add(page)
    })
    await expectEnd(subject, 'P6', () => subject.region.seal())
  })

  test('F2: a pinned page is evicted', async () => {
    const subject = await dirtyRegion(mode)
    const { take } = FramePool.prototype
    vi.spyOn(FramePool.prototype, 'take').mockImplementation(function (frame, _evenIfPinned, wait) {
      return take.call(this, frame, true, wait)
    })
    vi.spyOn(PageTable.prototype, 'unpin').mockImplementation(() => {})
    subject.region.withPages(0, 1, () => {})
    await expectEnd(subject, 'F2', () => subject.region.seal())
  })

  test.each([
    ['decrypted', (region) => region.read(3 * PAGE, 1)],
    ['cleaned', (region) => region.persist()],
    ['evicted', (region) => region.seal()],
  ])('T1: a page is %s without its lock', async (_, call) => {
    const subject = await dirtyRegion(mode)
    subject.region.share()
    subject.region.write(0, CONTENT.subarray(0, PAGE))
    vi.spyOn(Threads.prototype, 'tryLock').mockReturnValue(true)
    await expectEnd(subject, 'T1', () => call(subject.region))
  })
})

test.each([
  ['sealed', DECRYPT],
  ['sealed', ENCRYPT],
  ['sealed', ROTATE],
  ['in-place', ROTATE],
  ['in-place', UNDO_WRITE_BACK],
])('P7: a file that is %s is given an operation that does not suit it (%#)', async (mode, operation) => {
  const subject = await dirtyRegion(mode)
  const backing = mode === 'sealed' ? VolatileBacking : InPlaceBacking
  vi.spyOn(backing.prototype, 'evict').mockImplementationOnce(function () {
    this.lane.batch.setRun(0, 1)
    this.lane.run(operation)
  })
  await expectEnd(subject, 'P7', () => subject.region.seal())
})

test('P7: a page is decrypted in place during a key rotation', async () => {
  const subject = await dirtyRegion('in-place')
  vi.spyOn(EncryptedPages.prototype, 'oldCipher', 'get').mockImplementation(function () {
    return this.cipher
  })
  await expectEnd(subject, 'P7', () => subject.region.read(3 * PAGE, 1))
})

test("T1: a dead thread's word names a page that it has not locked", async () => {
  const subject = await dirtyRegion('in-place')
  const job = async ({ attachRegion, internal, hang, shared, send }) => {
    const region = await attachRegion(shared)
    const { Lane } = await internal('recovery/lane')
    Lane.prototype.finish = () => {
      // The read below has locked two pages, and gives one up too early.
      new Uint8Array(shared.memory.threads.locks)[3] = 0
      send('stopped')
      hang()
    }
    region.read(2 * 4096, 2 * 4096)
  }
  const worker = inWorker(job, { shared: subject.region.share() })
  await worker.next()
  await worker.terminate()
  await expectEnd(subject, 'T1', () => subject.region.seal())
})
