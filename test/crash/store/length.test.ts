// Vault.grow and Vault.shrink where the file gains or loses a page of bitmap. The pages between are never written.
import { expect, test } from 'vitest'
import { MODELS } from '../../../src/campaign/case.js'
import { explore, simulate } from '../../../src/crash/index.js'
import { parseOptions } from '../../../src/file/options.js'
import { GROUP_PAGES } from '../../../src/scm/layout.js'
import { STORE_MODEL } from '../../../src/store/page-model.js'
import { openStore } from '../../../src/store/store.js'
import { openTransactional } from '../../../src/transactions/open.js'

const PAGE = 4096
const key = Buffer.alloc(32, 1)
const memo = new Map()
const [SHORT, LONG] = [GROUP_PAGES - 2, GROUP_PAGES + 2]
const request = { content: 'store', durability: 'sync', initial: { sizeBytes: 0 }, model: STORE_MODEL }
const LAST_PAGE = Buffer.alloc(PAGE, 5)

async function withVault(medium, work) {
  const manager = await openTransactional(medium, parseOptions({ key }, []), request)
  try {
    work(manager.vault)
    manager.finish()
  } finally {
    manager.release()
    manager.vault.release()
  }
}

function resize(vault, pageCount, mark) {
  mark(`trying ${pageCount}`)
  if (pageCount > vault.pageCount) vault.grow(pageCount * PAGE, false)
  else vault.shrink(pageCount)
  mark(`done ${pageCount}`)
}

/** An open would set the bits again, so they are read from the image. */
const check = async (medium, marks) => {
  const image = await openTransactional(medium, parseOptions({ key, readOnly: true }, []), request)
  const { pageCount, pages } = image.vault
  const clear = pages.bitmap.findClear(SHORT - 8, pageCount, 1)
  image.release()
  image.vault.release()
  expect(clear).toEqual([])
  const since = marks.slice(marks.findLastIndex((text) => text.startsWith('done')))
  expect(since.map((text) => Number(text.split(' ')[1]))).toContain(pageCount)

  await withVault(medium, (vault) => {
    const page = Buffer.alloc(PAGE)
    vault.pages.read(SHORT - 1, 1, page, 0)
    expect([vault.pageCount, medium.size, page.equals(LAST_PAGE)]).toEqual([
      pageCount,
      vault.layout.fileBytes(pageCount),
      true,
    ])
  })
}

test.each(Object.keys(MODELS))('%s: growing over the border of a group and shrinking back is atomic', async (name) => {
  const { failure, checks } = await explore({
    ...MODELS[name],
    memo,
    depth: 2,
    faults: 5,
    maxImages: 60,
    warnings: false,
    setup: (medium) =>
      withVault(medium, (vault) => {
        vault.grow(SHORT * PAGE, false)
        vault.pages.write(SHORT - 1, 1, LAST_PAGE, 0)
      }),
    workload: (medium, mark) =>
      withVault(medium, (vault) => [LONG, SHORT, LONG].forEach((pageCount) => resize(vault, pageCount, mark))),
    check: (medium, marks) => check(medium, [`done ${SHORT}`, ...marks]),
  })
  if (failure) throw failure
  expect(checks).toBeGreaterThan(30)
})

test('compaction and then a rotation leave no ciphertext of the old key at the end of the file', async () => {
  const medium = simulate({ memo })
  const store = await openStore(medium, { key, valueEncoding: 'binary' })
  store.put('large', Buffer.alloc(200 * PAGE, 1))
  store.delete('large')
  const before = medium.size
  await store.compact()
  const { size } = medium
  const tail = Buffer.from(medium.load(size - 32, 32))
  await store.keys.rotate()
  await store.close()
  expect(size).toBeLessThan(before - 100 * PAGE)
  expect(tail.some(Boolean) && tail.equals(medium.load(size - 32, 32))).toBe(false)
})
