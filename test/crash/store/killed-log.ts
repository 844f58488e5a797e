// Stores that were killed with commits in their log, and what an open makes of them after some bytes have changed.
import { expect } from 'vitest'
import { intercept, simulate } from '../../../src/crash/index.js'
import { Log } from '../../../src/transactions/log/log.js'
import { RECORD_HEAD_BYTES } from '../../../src/transactions/log/record.js'
import { openStore } from '../../../src/store/store.js'

const OPTIONS = { key: Buffer.alloc(32, 1), valueEncoding: 'binary' }
const memo = new Map()
const keyOf = (number) => String(number).padStart(6, '0')

/** Each makes some commits, and waits until they are durable. `commit` puts the next key. */
export const WAYS = {
  'sync commits'(store, commit) {
    for (let count = 0; count < 4; count++) commit()
  },
  async 'group commits'(store, commit) {
    for (const length of [2, 3]) await Promise.all(Array.from({ length }, () => store.transactionAsync(() => commit())))
  },
  'lazy commits that were flushed': Object.assign(
    async (store, commit) => {
      for (const count of [1, 3]) {
        for (let done = 0; done < count; done++) commit()
        await store.flush()
      }
    },
    { durability: 'lazy' },
  ),
}

/** An empty store. It has had commits, so its close has started a new log. */
export async function closedStore(seed = 1, medium = simulate({ seed, memo })) {
  const store = await openStore(medium, OPTIONS)
  store.put('gone', Buffer.alloc(1))
  store.delete('gone')
  await store.close()
  return medium
}

/** The same bytes, and other random numbers from now on. */
export function copyOf(medium, seed) {
  const copy = simulate({ size: medium.size, seed, memo })
  copy.stream(0, medium.load(0, medium.size))
  return copy
}

/** `records` has one entry for each write to the log, and so two for a record that lies in two segments. */
export async function killedStore(way, options = {}, closed) {
  const inner = closed ?? (await closedStore())
  const records = []
  let isAppending = false
  const medium = intercept(inner, ({ kind, offset, length }, proceed) => {
    proceed()
    if (kind !== 'stream' || !isAppending) return
    records.push({
      offset,
      length,
      bytes: Buffer.from(inner.load(offset, length)),
      isCommit: length > RECORD_HEAD_BYTES,
    })
  })
  const store = await openStore(medium, { ...OPTIONS, durability: way.durability, ...options })
  let commits = 0
  const commit = (length = 20) => {
    store.put(keyOf(commits), Buffer.alloc(length, commits))
    commits++
  }
  const { write } = Log.prototype
  Log.prototype.write = function (...parameters) {
    isAppending = true
    write.apply(this, parameters)
    isAppending = false
  }
  try {
    await way(store, commit, records)
  } finally {
    Log.prototype.write = write
  }
  return { medium: inner.restart(), records, commits }
}

/** `CORRUPT`, or how many commits the store shows, which must be the first ones. The writes are undone afterwards. */
export async function outcomeWith(medium, writes) {
  const undo = writes.map(([offset, { length }]) => [offset, Buffer.from(medium.load(offset, length))])
  for (const [offset, bytes] of writes) medium.stream(offset, Buffer.from(bytes))
  try {
    const store = await openStore(medium, { ...OPTIONS, readOnly: true })
    const entries = [...store.range()]
    await store.close()
    const isExpected = ([key, value], number) => key === keyOf(number) && value.every((byte) => byte === number % 256)
    expect(entries.every(isExpected)).toBe(true)
    return entries.length
  } catch (error) {
    if (error.code !== 'CORRUPT') throw error
    return error.code
  } finally {
    for (const [offset, bytes] of undo) medium.stream(offset, bytes)
  }
}
