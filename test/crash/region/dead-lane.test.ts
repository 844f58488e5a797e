// A thread dies inside the protocol, another replays its lane, and the power fails during that.
import { expect, test } from 'vitest'
import { contentOf } from '../../../src/campaign/plaintext.js'
import { createCipher, EncryptedPages } from '../../../src/cipher/encrypted-pages.js'
import { selectEngine } from '../../../src/cipher/select-engine.js'
import { explore, intercept } from '../../../src/crash/index.js'
import { Lane } from '../../../src/recovery/lane.js'
import { DECRYPT, ENCRYPT } from '../../../src/recovery/operations.js'
import { recover } from '../../../src/recovery/recover.js'
import { findAllInterrupted, findInterrupted, replayLane } from '../../../src/recovery/replay.js'
import { environmentOf } from '../../../src/scm/environment.js'
import { Layout } from '../../../src/scm/layout.js'
import { CustomDevice } from '../../../src/scm/media/custom-device.js'

const layout = new Layout({ mode: 'in-place', lanes: 2, runPages: 1, maxPages: 1 }, 0)
const state = { pageCount: 1, rotating: false }
const plain = contentOf(1).subarray(0, 4096)

function pagesOn(medium) {
  const cipher = createCipher('in-place', selectEngine('auto'), Buffer.alloc(64, 'key'), environmentOf(medium))
  return new EncryptedPages(new CustomDevice(medium, 'attached'), layout, cipher)
}

/** Lets the thread live for each number of operations in turn. */
async function firstFailure(wrap) {
  for (let life = 0, died = true; died; life++) {
    const { failure } = await explore({
      model: 'pmem-words',
      size: layout.fileBytes(1),
      maxImagesPerPoint: 8,
      warnings: false,
      setup(medium) {
        pagesOn(medium).write(0, 1, plain, 0)
        pagesOn(medium).bitmap.initialize(0, 1)
      },
      workload(medium, mark) {
        let operations = 0
        const lane = new Lane(pagesOn(intercept(medium.thread(1), (_, go) => operations++ < life && go())), 1)
        lane.batch.setRun(0, 1)
        for (const operation of [DECRYPT, ENCRYPT]) lane.run(operation)
        died = operations > life
        mark('dead')
        replayLane(new Lane(pagesOn(wrap(medium)), 1), findInterrupted(medium, layout, state, 1))
      },
      check(medium, marks) {
        if (marks.length === 0) return
        const [pages, bytes] = [pagesOn(medium), Buffer.alloc(4096)]
        recover(pages, state, findAllInterrupted(medium, layout, state))
        pages.read(0, 1, bytes, 0)
        if (!bytes.equals(plain)) throw new Error('The page is lost')
      },
    })
    if (failure) return failure.message
  }
}

test('the page survives', async () => {
  expect(await firstFailure((medium) => medium)).toBeUndefined()
})

test("it would not without the fence that makes the dead thread's word durable", async () => {
  const careless = (medium) => intercept(medium, ({ kind, index }, go) => (kind !== 'fence' || index > 0) && go())
  expect(await firstFailure(careless)).toMatch(/The page is lost/)
})
