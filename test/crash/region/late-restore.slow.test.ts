// A rotation is cut short, and its owner reaches for the header backup from before it.
import { expect, test } from 'vitest'
import { keyOf } from '../../../src/campaign/keyring.js'
import { contentOf } from '../../../src/campaign/plaintext.js'
import { explore } from '../../../src/crash/index.js'
import { openRegion, restoreHeader } from '../../../src/index.js'

const key = keyOf('a')
const content = contentOf(1).subarray(0, 8192)
const memo = new Map()

test.each([
  ['sealed', 'intact'],
  ['in-place', 'intact'],
  ['in-place', 'lost'],
])('%s, header %s: the backup is refused, or gives back every byte', async (mode, header) => {
  let backup
  const outcomes = new Set()
  const { failure } = await explore({
    model: 'disk',
    memo,
    warnings: false,
    // Every write so far survives. The images in between are the campaign's business.
    crashes: [{}],
    async setup(medium) {
      const region = await openRegion(medium, { key, mode, size: content.length, lanes: 1, runPages: 2 })
      region.write(0, content)
      backup = region.keys.backupHeader()
      await region.close()
    },
    async workload(medium, mark) {
      const region = await openRegion(medium, { key })
      await region.keys.rotate({ onProgress: () => mark('pages rotated') })
    },
    async check(medium, marks) {
      if (marks.length > 0) return
      if (header === 'lost') medium.store(0, new Uint8Array(32_768))
      const refusal = await restoreHeader(medium, backup, { key }).catch((error) => error)
      outcomes.add(refusal?.code ?? 'restored')
      if (refusal && header === 'lost') return
      const region = await openRegion(medium, { key })
      expect(region.read(0, region.size).equals(content), 'the bytes are intact').toBe(true)
      await region.close()
    },
  })
  if (failure) throw failure
  expect(outcomes).toEqual(new Set(['restored', 'WRONG_KEY']))
})
