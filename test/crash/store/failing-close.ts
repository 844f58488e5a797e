import { expect } from 'vitest'
import { openStore } from '../../../src/store/store.js'

const key = Buffer.alloc(32, 1)

/** A lazy commit, and then a close whose merge cannot write. The commit must be durable all the same. */
export function failingCloseTrial(_, search) {
  const options = {
    ...search,
    setup: async (medium) => (await openStore(medium, { key })).close(),
    async workload(medium, mark) {
      const store = await openStore(medium, { key, durability: 'lazy' })
      store.put('key', 'value')
      medium.fail({ on: 'write', repeat: true })
      await expect(store.close()).rejects.toMatchObject({ code: 'IO' })
      mark('closed')
    },
    async check(medium, marks) {
      const store = await openStore(medium, { key, readOnly: true })
      if (marks.includes('closed')) expect(store.get('key')).toBe('value')
      await store.close()
    },
  }
  return { options }
}
