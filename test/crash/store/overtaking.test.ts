import { expect, test } from 'vitest'
import { intercept, simulate } from '../../../src/crash/index.js'
import { openStore } from '../../../src/store/store.js'

const key = Buffer.alloc(32, 1)
const memo = new Map()
const VALUE = Buffer.alloc(6000, 7)

/** Runs `overtaker` while the flush of a lazy commit waits for its sync. */
async function flushOvertaken(overtaker) {
  const inner = simulate({ memo })
  let onSync
  const medium = intercept(inner, ({ kind }, proceed) => {
    proceed()
    if (kind !== 'fence') return
    if (onSync) queueMicrotask(onSync)
    onSync = undefined
  })
  const store = await openStore(medium, { key, durability: 'lazy', valueEncoding: 'binary' })
  store.put('value', VALUE)
  store.snapshots.create('room')
  store.put('value', Buffer.from(VALUE).fill(8))
  let error
  onSync = () => {
    try {
      overtaker(store, inner)
    } catch (thrown) {
      error = thrown
    }
  }
  const flushed = await store.flush().then(
    () => true,
    () => false,
  )
  const recovered = await openStore(inner.restart(), { key, readOnly: true, valueEncoding: 'binary' })
  return { error, flushed, kept: recovered.get('value')[0] === 8 }
}

test.each(['write', 'sync'])('a flush keeps its promise when what overtakes it fails in a %s', async (on) => {
  for (let after = 0; ; after++) {
    const { error, flushed, kept } = await flushOvertaken((store, medium) => {
      const withdraw = medium.fail({ on, after })
      try {
        store.snapshots.delete('room')
      } finally {
        withdraw()
      }
    })
    expect(flushed && !kept, `after ${after}`).toBe(false)
    if (error === undefined) return expect(after).toBeGreaterThan(1)
    expect(error.code).toBe('IO')
    if (on === 'write') expect(flushed).toBe(true)
  }
})
