// Attacks H1 to H3 of src/luks/header/write.ts: every writer of the header is crashed, and then so is its recovery.
import assert from 'node:assert/strict'
import { describe, expect, test } from 'vitest'
import { explore, intercept } from '../../src/crash/index.js'
import { backupHeader, restoreKeyslots } from '../../src/luks/backup.js'
import { findToken, readHeader, withRequirements } from '../../src/luks/header/header.js'
import { LUKS_MAGIC } from '../../src/luks/header/header-copy.js'
import { settleHeader, writeHeader } from '../../src/luks/header/write.js'
import { addKeyslot, changeKeyslot, removeKeyslot, setKeyslotPriority } from '../../src/luks/keyslots/edit.js'
import { replaceVolumeKey } from '../../src/luks/keyslots/replace-volume-key.js'
import { unlock } from '../../src/luks/keyslots/unlock.js'
import { COPY, format, freeAreaIsZero, fresh, NEW_KEY, sizeFor, slotFor, VOLUME_KEY } from './support.js'

const first = { passphrase: 'first' }
const add = (medium, passphrase) => addKeyslot(medium, readHeader(medium), VOLUME_KEY, slotFor(passphrase))
const change = (medium) =>
  changeKeyslot(medium, readHeader(medium), VOLUME_KEY, slotFor('second', { oldSecret: first }))
const twoSlots = async (medium) => (await format(medium), add(medium, 'second'))

/** In words: which passphrase gives which key, the requirements and the token. */
async function stateOf(medium, header) {
  const words = []
  for (const passphrase of ['first', 'second']) {
    try {
      const { volumeKey } = await unlock(medium, header, { passphrase })
      assert([VOLUME_KEY, NEW_KEY].some((key) => Buffer.from(key).equals(volumeKey)))
      words.push(volumeKey[0] === NEW_KEY[0] ? `${passphrase}:new` : passphrase)
    } catch (error) {
      if (error.code !== 'WRONG_KEY') throw error
    }
  }
  return [...words, ...header.requirements, ...(findToken(header, 'ours') ? ['token'] : [])].join(' ')
}

const saved = await fresh({}, 4)
const backup = backupHeader(saved.medium, saved.header)
const restore = (medium) => restoreKeyslots(medium, backup, { secret: first, belongs: () => true })
const addRequirement = (medium) => writeHeader(medium, withRequirements(readHeader(medium), ['required']))
const losing = (offset) => async (medium) => (await format(medium), medium.store(offset, new Uint8Array(COPY)))
const settle = (medium) => settleHeader(medium, readHeader(medium))
const replace = (medium) => {
  const state = { token: { type: 'ours', fields: {} }, requirements: ['rotating'] }
  const keys = { oldKey: VOLUME_KEY, newKey: NEW_KEY, secrets: [first, { passphrase: 'second' }] }
  return replaceVolumeKey(medium, readHeader(medium), { ...keys, ...state })
}

// Name, setup, workload, and the only two states that a crash may leave.
const UPDATES = [
  ['writeHeader', format, addRequirement, 'first', 'first required'],
  [
    'a repair of the primary',
    losing(0),
    (medium) => (settle(medium), addRequirement(medium)),
    'first',
    'first required',
  ],
  [
    'a repair of the secondary',
    losing(COPY),
    (medium) => (settle(medium), addRequirement(medium)),
    'first',
    'first required',
  ],
  ['addKeyslot', format, (medium) => add(medium, 'second'), 'first', 'first second'],
  ['changeKeyslot', async (medium) => (await format(medium), add(medium, 'first')), change, 'first', 'second'],
  ['removeKeyslot', twoSlots, (medium) => removeKeyslot(medium, readHeader(medium), 0), 'first second', 'second'],
  [
    'setKeyslotPriority',
    twoSlots,
    (medium) => setKeyslotPriority(medium, readHeader(medium), 0, 'ignore'),
    'first second',
    'second',
  ],
  ['replaceVolumeKey', twoSlots, replace, 'first second', 'first:new second:new rotating token'],
  ['restoreKeyslots', async (medium) => (medium.store(0, backup), change(medium)), restore, 'second', 'first'],
]

describe.each([{ model: 'pmem-words' }, { model: 'disk', tearing: true }])('$model', (model) => {
  const search = { ...model, size: sizeFor(4), seed: 1, warnings: false, maxImages: 250 }

  // At depth 2 most of the images go to second crashes, so first crashes also get a search of their own.
  async function run(options) {
    const shallow = await explore({ ...search, ...options, depth: 1 })
    return shallow.failure ? shallow : explore({ ...search, ...options, depth: 2 })
  }

  function update(setup, action, before, after, seen = new Set()) {
    return run({
      setup,
      async workload(medium, mark) {
        await action(medium)
        mark(after)
      },
      async check(medium, marks, mark) {
        const state = await stateOf(medium, readHeader(medium))
        assert([before, after].includes(state), `a mixture: "${state}"`)
        for (const promised of marks) assert.equal(state, promised)
        seen.add(state)
        const header = settle(medium)
        mark(state)
        assert(freeAreaIsZero(medium, header), 'key material is left over')
      },
    })
  }

  test.each(UPDATES)('%s is all or nothing', async (_, setup, action, before, after) => {
    const seen = new Set()
    expect((await update(setup, action, before, after, seen)).failure).toBeUndefined()
    expect(seen).toEqual(new Set([before, after]))
  })

  test('the same search catches an update without its fences', async () => {
    const unfenced = (medium) => {
      addRequirement(intercept(medium, ({ kind }, proceed) => kind === 'fence' || proceed()))
      medium.fence()
    }
    expect((await update(format, unfenced, 'first', 'first required')).failure).toBeDefined()
  })

  test('createHeader is complete once the magic is there', async () => {
    let complete = 0
    const report = await run({
      workload: (medium) => format(medium),
      async check(medium) {
        if (!Buffer.from(LUKS_MAGIC).equals(medium.load(0, 8))) return
        assert.equal(await stateOf(medium, settle(medium)), 'first')
        complete++
      },
    })
    expect(report.failure).toBeUndefined()
    expect(complete).toBeGreaterThan(0)
  })

  test('restoreKeyslots over a lost header gives a working one, or can be run again', async () => {
    const report = await run({
      maxImages: 40,
      setup: (medium) => medium.store(0, new Uint8Array(backup.length).fill(0xee)),
      workload: async (medium, mark) => (await restore(medium), mark('restored')),
      async check(medium, marks) {
        try {
          settle(medium)
        } catch (error) {
          assert(['CORRUPT', 'UNKNOWN_FORMAT'].includes(error.code) && marks.length === 0, error)
          await restore(medium)
        }
        assert.equal(await stateOf(medium, readHeader(medium)), 'first')
      },
    })
    expect(report.failure).toBeUndefined()
  })
})
