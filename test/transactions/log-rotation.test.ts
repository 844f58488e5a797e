import { expect, test, vi } from 'vitest'
import {
  bytesIn,
  expectEntries,
  kept,
  newMedium,
  numbered,
  openInside,
  pattern,
  store,
  TINY,
} from '../support/store.js'

/** Collects the first bytes of ciphertext of each record that is appended to the log. */
function watchRecords({ log: { cipher } }) {
  const seal = cipher.seal.bind(cipher)
  const samples = []
  vi.spyOn(cipher, 'seal').mockImplementation((record, ...rest) => {
    const length = seal(record, ...rest)
    samples.push(...[40, length - 16].map((at) => Buffer.from(record.subarray(at, at + 16))))
    return length
  })
  return samples
}

test.each([
  ['that is still needed', {}],
  ['that has wrapped around', TINY],
])('a key rotation leaves no record of a log %s', async (_, options) => {
  const medium = newMedium()
  const { handle, manager } = await openInside(medium, options)
  const watched = watchRecords(manager)
  const entries = new Map()
  const put = (index) => {
    entries.set(numbered(index), pattern(700, index))
    handle.put(Buffer.from(numbered(index)), pattern(700, index))
  }
  kept(handle)
  for (let index = 0; index < 150; index++) put(index)
  // The pages of this first log become free, with their records still in them.
  await handle.compact()
  for (let index = 150; index < 300; index++) put(index)
  const samples = [...watched]
  const countLeft = (bytes) => samples.filter((sample) => bytes.includes(sample)).length
  expect(countLeft(bytesIn(medium))).toBeGreaterThan(20)
  await handle.keys.rotate()
  expect(countLeft(bytesIn(medium))).toBe(0)
  put(300)
  expectEntries(await store(medium.restart(), { valueEncoding: 'binary' }), entries)
})
