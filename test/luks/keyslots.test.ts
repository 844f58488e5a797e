import { describe, expect, test } from 'vitest'
import { backupHeader, restoreKeyslots } from '../../src/luks/backup.js'
import { findToken, readHeader, withRequirements, withToken } from '../../src/luks/header/header.js'
import { writeHeader } from '../../src/luks/header/write.js'
import { addKeyslot, changeKeyslot, removeKeyslot, setKeyslotPriority } from '../../src/luks/keyslots/edit.js'
import { listKeyslots } from '../../src/luks/keyslots/list.js'
import { replaceVolumeKey } from '../../src/luks/keyslots/replace-volume-key.js'
import { unlock } from '../../src/luks/keyslots/unlock.js'
import {
  COPY,
  editJson,
  failure,
  freeAreaIsZero,
  fresh,
  jsonOf,
  NEW_KEY,
  opens,
  slotFor,
  thrownBy,
  VOLUME_KEY,
} from './support.js'

/** A file whose keyslot 0 is "first", followed by these. */
async function withSlots(slots, areas = 8) {
  const file = await fresh({}, areas)
  for (const slot of slots) file.header = (await addKeyslot(file.medium, file.header, VOLUME_KEY, slot)).header
  file.medium.writtenBytes = 0
  return file
}

const openAll = (medium, ...passphrases) => Promise.all(passphrases.map((passphrase) => opens(medium, passphrase)))
const secretsOf = (...passphrases) => passphrases.map((passphrase) => ({ passphrase }))
const keys = { oldKey: VOLUME_KEY, newKey: NEW_KEY }

describe('adding', () => {
  test('stops at 8 keyslots, which can all be changed and rotated', async () => {
    const names = ['1', '2', '3', '4', '5', '6', '7']
    const { medium, header } = await withSlots(
      names.map((name) => slotFor(name)),
      16,
    )
    await expect(addKeyslot(medium, header, VOLUME_KEY, slotFor('8'))).rejects.toMatchObject(failure('NO_SPACE', '8'))
    const changed = await changeKeyslot(
      medium,
      header,
      VOLUME_KEY,
      slotFor('0', { oldSecret: { passphrase: 'first' } }),
    )
    await replaceVolumeKey(medium, changed.header, { ...keys, secrets: secretsOf('0', ...names) })
    expect(await openAll(medium, '0', '7')).toEqual([0, 7])
  })

  test('keeps room for a rotation', async () => {
    const { medium, header } = await withSlots([], 3)
    await expect(addKeyslot(medium, header, VOLUME_KEY, slotFor('b'))).rejects.toMatchObject(failure('NO_SPACE'))
  })

  test('refuses another volume key and an empty passphrase', async () => {
    const { medium, header } = await withSlots([])
    await expect(addKeyslot(medium, header, NEW_KEY, slotFor('b'))).rejects.toMatchObject(failure('WRONG_KEY'))
    await expect(addKeyslot(medium, header, VOLUME_KEY, slotFor(''))).rejects.toThrow(RangeError)
    expect(medium.writtenBytes).toBe(0)
  })

  test('survives a wipe of its arguments and a header update while it derives', async () => {
    const { medium, header } = await withSlots([])
    const [key, passphrase] = [VOLUME_KEY.slice(), Buffer.from('second')]
    const adding = addKeyslot(medium, header, key, slotFor(passphrase))
    key.fill(0)
    passphrase.fill(0)
    writeHeader(medium, withRequirements(header, ['meanwhile']))
    expect((await adding).header.requirements).toEqual(['meanwhile'])
    expect(await opens(medium, 'second')).toBe(1)
  })

  test('of two at once, one is refused and the other holds', async () => {
    const { medium, header } = await withSlots([])
    const results = await Promise.allSettled(
      ['a', 'b'].map((name) => addKeyslot(medium, header, VOLUME_KEY, slotFor(name))),
    )
    expect(results.flatMap(({ reason }) => reason?.code ?? [])).toEqual(['LOCKED'])
    expect(await openAll(medium, 'a', 'b')).toEqual(results.map(({ reason }) => (reason ? 'WRONG_KEY' : 1)))
  })
})

test('priorities decide the order, and an ignored keyslot opens only by number', async () => {
  const { medium, header } = await withSlots([
    slotFor('first', { priority: 'prefer' }),
    slotFor('b', { priority: 'ignore' }),
  ])
  expect(await openAll(medium, 'first', 'b')).toEqual([1, 'WRONG_KEY'])
  expect((await unlock(medium, header, { passphrase: 'b' }, undefined, 2)).slot).toBe(2)
  const next = setKeyslotPriority(medium, header, 1, 'ignore')
  expect(await opens(medium, 'first')).toBe(0)
  expect(thrownBy(() => setKeyslotPriority(medium, next, 0, 'ignore'))).toMatchObject(failure('PROTECTED'))
  expect(thrownBy(() => removeKeyslot(medium, next, 0))).toMatchObject(failure('PROTECTED'))
})

describe('changing', () => {
  test('retires the old secret from every keyslot', async () => {
    const { medium, header } = await withSlots([
      slotFor('b'),
      slotFor('first', { priority: 'ignore' }),
      slotFor('first'),
    ])
    const changed = await changeKeyslot(
      medium,
      header,
      VOLUME_KEY,
      slotFor('new', { oldSecret: { passphrase: 'first' } }),
    )
    expect(await openAll(medium, 'first', 'new', 'b')).toEqual(['WRONG_KEY', 0, 1])
    expect(listKeyslots(medium, changed.header).map(({ slot }) => slot)).toEqual([0, 1])
    expect(freeAreaIsZero(medium, changed.header)).toBe(true)
  })

  test('keeps a cost above the default', async () => {
    const { medium, header } = await fresh({ kdf: { iterations: 4 } })
    const secrets = { oldSecret: { passphrase: 'first' }, secret: { passphrase: 'new' } }
    const changed = await changeKeyslot(medium, header, VOLUME_KEY, secrets)
    expect(listKeyslots(medium, changed.header)[0].kdf).toMatchObject({ iterations: 4 })
  })

  test('refuses a wrong old secret, and a keyslot in which it cannot look for it', async () => {
    const { medium, header } = await withSlots([slotFor('first', { kdf: { type: 'pbkdf2', iterations: 2000 } })])
    const change = (passphrase, limits?) =>
      changeKeyslot(medium, header, VOLUME_KEY, slotFor('new', { oldSecret: { passphrase }, limits }))
    await expect(change('other')).rejects.toMatchObject(failure('WRONG_KEY'))
    await expect(change('first', { maxPbkdf2Iterations: 1000 })).rejects.toMatchObject(
      failure('UNSUPPORTED', 'Keyslot 1'),
    )
    expect(medium.writtenBytes).toBe(0)
  })
})

describe('removing', () => {
  test('overwrites the area and drops references, but never takes the last keyslot', async () => {
    const { medium } = await withSlots([slotFor('b')])
    editJson(medium.bytes, (json) => (json.tokens[0] = { type: 'theirs', keyslots: ['0', '1'] }))
    const header = removeKeyslot(medium, readHeader(medium), 0)
    expect(await openAll(medium, 'first', 'b')).toEqual(['WRONG_KEY', 1])
    expect(freeAreaIsZero(medium, header)).toBe(true)
    expect(jsonOf(medium.bytes).tokens[0].keyslots).toEqual(['1'])
    expect(thrownBy(() => removeKeyslot(medium, header, 0))).toMatchObject(failure('NOT_FOUND'))
    expect(thrownBy(() => removeKeyslot(medium, header, 1))).toMatchObject(failure('PROTECTED'))
  })

  test('does not count a damaged keyslot as a way in', async () => {
    const { medium, header } = await withSlots([slotFor('b')])
    medium.bytes[2 * COPY] ^= 1
    expect(thrownBy(() => removeKeyslot(medium, header, 1))).toMatchObject(failure('PROTECTED'))
    expect(listKeyslots(medium, removeKeyslot(medium, header, 0))).toMatchObject([{ slot: 1, damaged: false }])
  })
})

describe('replacing the volume key', () => {
  const slots = [slotFor('b', { kdf: { memoryKiB: 64 }, priority: 'prefer' }), slotFor('c', { priority: 'ignore' })]

  test('keeps numbers, priorities and costs', async () => {
    const { medium, header } = await withSlots(slots)
    const before = listKeyslots(medium, header)
    const state = { token: { type: 'ours', fields: { n: '1' } }, requirements: ['rotating'] }
    const next = await replaceVolumeKey(medium, header, { ...keys, ...state, secrets: secretsOf('c', 'b', 'first') })
    expect(readHeader(medium)).toEqual(next)
    expect(listKeyslots(medium, next)).toEqual(before)
    expect([findToken(next, 'ours'), next.requirements]).toEqual([{ n: '1' }, ['rotating']])
    for (const [slot, passphrase] of ['first', 'b', 'c'].entries()) {
      expect((await unlock(medium, next, { passphrase }, undefined, slot)).volumeKey).toEqual(NEW_KEY)
    }
    expect(freeAreaIsZero(medium, next)).toBe(true)
  })

  test('drops keyslots only when told to, and never all', async () => {
    const { medium, header } = await withSlots(slots)
    const replace = (passphrase, dropOthers) =>
      replaceVolumeKey(medium, header, { ...keys, secrets: [{ passphrase }], dropOthers })
    await expect(replace('b', false)).rejects.toMatchObject(failure('PROTECTED', 'keyslots 0, 2'))
    await expect(replace('c', true)).rejects.toMatchObject(failure('PROTECTED'))
    await expect(replace('none', true)).rejects.toMatchObject(failure('WRONG_KEY'))
    expect(medium.writtenBytes).toBe(0)
    expect(freeAreaIsZero(medium, await replace('b', true))).toBe(true)
    expect(await openAll(medium, 'first', 'b')).toEqual(['WRONG_KEY', 1])
  })
})

describe('backup and restore', () => {
  const options = { secret: { passphrase: 'first' }, belongs: (key) => Buffer.from(key).equals(VOLUME_KEY) }

  test('brings back the keyslots and keeps what describes the data', async () => {
    const { medium, header } = await withSlots([])
    const backup = backupHeader(medium, withToken(header, 'pageseal-old', {}))
    const changed = await changeKeyslot(medium, header, VOLUME_KEY, slotFor('new', { oldSecret: options.secret }))
    writeHeader(medium, withToken(withRequirements(changed.header, ['now']), 'pageseal-now', { n: '1' }))
    const restored = await restoreKeyslots(medium, backup, options)
    expect(await openAll(medium, 'first', 'new')).toEqual([0, 'WRONG_KEY'])
    expect(Object.values(restored.metadata.tokens)).toEqual([{ type: 'pageseal-now', keyslots: [], n: '1' }])
    expect(restored.requirements).toEqual(['now'])
    expect(freeAreaIsZero(medium, restored)).toBe(true)
  })

  test.each([
    ['a lost header', 3, (bytes, end) => bytes.fill(0xee, 0, end)],
    ['a damaged keyslot with no room beside it', 1, (bytes) => (bytes[2 * COPY] ^= 1)],
  ])('repairs %s', async (_, areas, damage) => {
    const { medium, header } = await withSlots([], areas)
    const backup = backupHeader(medium, header)
    medium.bytes.fill(9, header.metadataEndBytes)
    damage(medium.bytes, header.metadataEndBytes)
    expect(freeAreaIsZero(medium, await restoreKeyslots(medium, backup, options))).toBe(true)
    expect(await opens(medium, 'first')).toBe(0)
    expect(medium.bytes.subarray(header.metadataEndBytes).every((byte) => byte === 9)).toBe(true)
  })

  test('writes nothing without proof, and backs up no damage', async () => {
    const { medium, header } = await withSlots([])
    const backup = backupHeader(medium, header)
    const foreign = await fresh({ volumeKey: NEW_KEY })
    const refuses = (bytes, more, ...error) =>
      expect(restoreKeyslots(medium, bytes, { ...options, ...more })).rejects.toMatchObject(failure(...error))
    await refuses(backupHeader(foreign.medium, foreign.header), {}, 'WRONG_KEY', 'another file')
    await refuses(backup, { belongs() {} }, 'WRONG_KEY')
    await refuses(backup, { secret: { passphrase: 'other' } }, 'WRONG_KEY')
    await refuses(backup.subarray(0, 50_000), {}, 'CORRUPT', 'header backup')
    await refuses(new Uint8Array(100), {}, 'UNKNOWN_FORMAT', 'header backup')
    expect(medium.writtenBytes).toBe(0)
    medium.bytes[2 * COPY] ^= 1
    expect(thrownBy(() => backupHeader(medium, header))).toMatchObject(failure('CORRUPT'))
  })
})
