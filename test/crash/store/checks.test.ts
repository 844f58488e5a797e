// Faults other than a missing sync, planted from outside, that the campaign must notice.
import { afterEach, expect, test, vi } from 'vitest'
import { bulk, commitOf } from '../../../src/campaign/store/draw.js'
import { storeTrial } from '../../../src/campaign/store/trial.js'
import { SealedCipher } from '../../../src/cipher/sealed-cipher.js'
import { explore } from '../../../src/crash/index.js'
import { Writer } from '../../../src/pagemap/writer.js'
import { Committer } from '../../../src/transactions/committer.js'
import { put, script } from './scripts.js'

const memo = new Map()
afterEach(() => vi.restoreAllMocks())

/** The first thing that a check or the workload threw. Failing everything after it spares the shrinking. */
async function complaint(script) {
  const { options } = storeTrial(script, { model: 'disk', memo, maxImagesPerPoint: 3, warnings: false })
  let caught
  const check = async (...parameters) => {
    if (caught) throw caught
    await options.check(...parameters).catch((error) => Promise.reject((caught = error)))
  }
  await explore({ ...options, check }).catch((error) => (caught = error))
  return caught?.message
}

test('C1: reusing the pages of the durable root', async () => {
  vi.spyOn(Committer.prototype, 'heldRoots', 'get').mockReturnValue([])
  // The engine's own assertion would stop it before the campaign could.
  vi.spyOn(Committer.prototype, 'namesFreePage').mockReturnValue(false)
  const steps = Array.from({ length: 4 }, () => commitOf(bulk(26)))
  const planted = script(steps, { lazy: true, plaintextPages: 32, prelude: [commitOf(bulk(26))] })
  expect(await complaint(planted)).toMatch(/damage/)
})

test('C3: a root that lists none of the pages that share its sync', async () => {
  vi.spyOn(Writer.prototype, 'takeListed').mockReturnValue(new Uint8Array(0))
  expect(await complaint(script([put(1), put(2), put(3)]))).toMatch(/damage/)
})

test('a nonce that is used again', async () => {
  const { encrypt } = SealedCipher.prototype
  vi.spyOn(SealedCipher.prototype, 'encrypt').mockImplementation(function (...parameters) {
    this.counter %= 4
    encrypt.apply(this, parameters)
  })
  expect(await complaint(script([put(1)]))).toMatch(/nonce/)
})
