import { expect } from 'vitest'
import { openStore } from '../../../src/store/store.js'

const key = Buffer.alloc(32, 1)

/** Lazy commits of these lengths, and a close whose merge cannot write. They must be durable all the same. */
export function failingCloseTrial(lengths, search) {
  const options = {
    ...search,
    setup: async (medium) => (await openStore(medium, { key })).close(),
    async workload(medium, mark) {
      const store = await openStore(medium, { key, durability: 'lazy' })
      for (const length of lengths) store.put('key', 'v'.repeat(length))
      medium.fail({ on: 'write', repeat: true })
      await expect(store.close()).rejects.toMatchObject({ code: 'IO' })
      mark('closed')
    },
    async check(medium, marks) {
      const store = await openStore(medium, { key, readOnly: true })
      if (marks.includes('closed')) expect(store.get('key')).toHaveLength(lengths.at(-1))
      await store.close()
    },
  }
  return { options }
}
