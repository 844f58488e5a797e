import { expect, test } from 'vitest'
import { expectConstantSnapshots, expectNoStoreLeak } from '../support/store-scale.js'
import { MiB, pattern, store, temporaryPath } from '../support/store.js'

test.each(['binary', 'utf8', 'msgpack'])('a %s value may have 256 MiB, and no more', async (valueEncoding) => {
  const path = temporaryPath()
  const valueOf = (length) => (valueEncoding === 'binary' ? pattern(length, 1) : pattern(length, 1).toString('latin1'))
  let db = await store(path, { valueEncoding })
  expect(() => db.put('key', valueOf(256 * MiB + 1))).toThrow(RangeError)
  db.put('key', valueOf(256 * MiB))
  await db.close()
  db = await store(path, { valueEncoding })
  expect(Buffer.from(db.get('key')).equals(pattern(256 * MiB, 1))).toBe(true)
  db.delete('key')
  await db.compact()
  expect(db.stats().fileBytes).toBeLessThan(4 * MiB)
})

test('create and revert write as few pages at 1 GiB', () => expectConstantSnapshots(1024 * MiB))

test('1,000 opens and closes of a store leak nothing', () => expectNoStoreLeak(1000))
