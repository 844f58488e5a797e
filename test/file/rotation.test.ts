import fs from 'node:fs'
import { describe, expect, test } from 'vitest'
import { BODY_AT, STAMP_BYTES } from '../../src/cipher/page-cipher.js'
import { SealedCipher } from '../../src/cipher/sealed-cipher.js'
import { selectEngine } from '../../src/cipher/select-engine.js'
import { subkeyCipher } from '../../src/cipher/xaes.js'
import { explore, intercept } from '../../src/crash/index.js'
import { openStore } from '../../src/index.js'
import { readHeader } from '../../src/luks/header/header.js'
import { unlock } from '../../src/luks/keyslots/unlock.js'
import { environmentOf } from '../../src/scm/environment.js'
import { decodeSuperblock, encodeSuperblock, loadSuperblocks } from '../../src/scm/superblock.js'
import { arrayMedium, editJson, jsonOf } from '../luks/support.js'
import {
  CHEAP,
  contentOf,
  create,
  edit,
  expectBytes,
  failure,
  hashOf,
  KEY,
  marked,
  MODES,
  open,
  PAGE,
  thrownBy,
} from '../support/region.js'

const CONTENT = marked(8 * PAGE)
const SECOND = { passphrase: 'second' }
const STOP = { onProgress: () => expect.fail('stop') }

const mediumOver = (bytes) => ({
  ...arrayMedium(bytes),
  loadWord: (offset) => bytes.readBigUInt64LE(offset),
  storeWord: (offset, word) => void bytes.writeBigUInt64LE(word, offset),
  resize: (size) => expect(size).toBe(bytes.length),
})

async function volumeKeyOf(path) {
  const medium = arrayMedium(fs.readFileSync(path))
  return Buffer.from((await unlock(medium, readHeader(medium), { key: KEY })).volumeKey)
}

describe('someone who has the old key, and saw the token of a finished rotation,', () => {
  const LATER = marked(PAGE, 7)

  /** Page 0 is written after the rotation. Then the token is put back, with a superblock under the old key. */
  async function replayed(changes = {}) {
    const path = await create(CONTENT, { runPages: 4, maxSize: CONTENT.length })
    const oldKey = await volumeKeyOf(path)
    const region = await open(path)
    let tokens
    await region.keys.rotate({ onProgress: () => ({ tokens } = jsonOf(fs.readFileSync(path))) })
    region.write(0, LATER)
    await region.close()
    edit(path, (bytes, _layout, end) => {
      editJson(bytes, (json) => (json.tokens = tokens))
      const superblock = decodeSuperblock(loadSuperblocks(arrayMedium(bytes), end)[0])
      for (const at of [end, end + PAGE]) bytes.set(encodeSuperblock({ ...superblock, ...changes }, oldKey), at)
    })
    return { path, oldKey }
  }

  test('cannot have the nonce of a later page used again', async () => {
    const { path, oldKey } = await replayed()
    const body = (bytes, at) => Buffer.from(bytes.subarray(at + BODY_AT, at + BODY_AT + PAGE))
    let later, target
    edit(path, (bytes, layout) => {
      const from = layout.pageOffset(0)
      later = body(bytes, from)
      target = layout.pageOffset(1)
      bytes.fill(0, target, target + BODY_AT).copy(bytes, target, from, from + STAMP_BYTES)
      const gcm = subkeyCipher(selectEngine('node'), oldKey, bytes, from)
      gcm.sealPages(1, bytes.readUInt32LE(from + 12), 1, new Uint8Array(PAGE), 0, bytes, target)
    })
    // The zeros were encrypted again, so their ciphertext is a key stream.
    expectBytes((await contentOf(path)).subarray(0, 2 * PAGE), Buffer.concat([LATER], 2 * PAGE))
    const stream = body(fs.readFileSync(path), target)
    expect(later.map((byte, index) => byte ^ stream[index]).equals(LATER)).toBe(false)
  })

  test('cannot turn a sealed file into an in-place one', async () => {
    const { path } = await replayed({ mode: 'in-place' })
    const before = hashOf(path)
    await expect(open(path)).rejects.toMatchObject(failure('CORRUPT', 'mode'))
    expect(hashOf(path)).toBe(before)
  })
})

test('neighbours with consecutive stamps are read, though different opens rotated them', () => {
  const cipher = () => new SealedCipher(selectEngine('auto'), KEY, environmentOf(arrayMedium([])))
  const [records, plain] = [new Uint8Array(3 * (BODY_AT + PAGE)), Buffer.alloc(3 * PAGE)]
  cipher().encrypt(0, 3, CONTENT, 0, records, 0)
  for (const page of [1, 2])
    cipher().encryptKeepingStamp(page, CONTENT.subarray(page * PAGE), records, page * (BODY_AT + PAGE))
  expect(cipher().decrypt(0, 3, plain, 0, records, 0)).toBe(3)
  expectBytes(plain, CONTENT.subarray(0, 3 * PAGE))
})

test('bits that are wrongly set during a rotation cost a sealed file no page', async () => {
  const path = await create(CONTENT, { runPages: 2, maxSize: CONTENT.length })
  const region = await open(path)
  await expect(region.keys.rotate(STOP)).rejects.toThrow('stop')
  await region.close()
  edit(path, (bytes, layout) => void (bytes[layout.bitmapOffset(0)] = 0xff))
  await (await open(path)).close()
  expect(jsonOf(fs.readFileSync(path)).tokens).toEqual({})
  expectBytes(await contentOf(path), CONTENT)
})

test('a sealed file that is passed off as an image is refused where a sealed one is asked for', async () => {
  const path = await create(CONTENT)
  edit(path, (bytes, _layout, end) => {
    bytes.fill(0, end, end + 2 * PAGE)
    for (const copy of [0, 16_384]) bytes.fill(0, copy + 208, copy + 256)
    editJson(bytes, (json) => {
      delete json.config.requirements
      json.segments[0].encryption = 'aes-xts-plain64'
    })
  })
  expect((await open(path, { readOnly: true })).mode).toBe('in-place')
  await expect(open(path, { readOnly: true, mode: 'sealed' })).rejects.toMatchObject(
    failure('UNSUPPORTED', 'not sealed'),
  )
})

test('a new secret cannot be one that opens nothing', async () => {
  const { keys } = await open(await create(CONTENT))
  for (const call of ['add', 'change'])
    await expect(keys[call]({ ...SECOND, priority: 'ignore' })).rejects.toThrow(TypeError)
})

describe.each(MODES)('%s', (mode) => {
  async function withTwoKeyslots() {
    const path = await create(CONTENT, { mode, runPages: 4, maxSize: CONTENT.length })
    const region = await open(path)
    await region.keys.add({ ...SECOND, kdf: CHEAP })
    return { path, region, keys: region.keys }
  }

  test.each(['remove', 'dropOthers'])('a stopped rotation is not enough to shut out a secret by %s', async (how) => {
    const { path, region, keys } = await withTwoKeyslots()
    await expect(keys.rotate({ secrets: [SECOND], ...STOP })).rejects.toThrow('stop')
    const exposed = await volumeKeyOf(path)
    if (how === 'remove') await keys.remove(1)
    await keys.rotate({ dropOthers: how === 'dropOthers' })
    expect(keys.list()).toHaveLength(1)
    expect((await volumeKeyOf(path)).equals(exposed)).toBe(false)
    await region.close()
    expectBytes(await contentOf(path), CONTENT)
  })

  test('a mistyped secret does not cost its keyslot', async () => {
    const { path, keys } = await withTwoKeyslots()
    const before = hashOf(path)
    const rotation = keys.rotate({ secrets: [{ passphrase: 'secnod' }], dropOthers: true })
    await expect(rotation).rejects.toMatchObject(failure('WRONG_KEY', 'keyslot 1'))
    expect(hashOf(path)).toBe(before)
    await keys.rotate({ secrets: [{ key: KEY }], dropOthers: true })
    expect(keys.list()).toHaveLength(1)
  })

  test('a failed read after the header took the new key ends the handle', async () => {
    const bytes = fs.readFileSync(await create(CONTENT, { mode, runPages: 4, maxSize: CONTENT.length }))
    const inner = mediumOver(bytes)
    let failed = false
    const load = (offset, length) => {
      if (failed || offset !== 0 || jsonOf(bytes).tokens[0] === undefined) return inner.load(offset, length)
      failed = true
      throw new Error('unreadable')
    }
    const region = await open({ ...inner, load })
    await expect(region.keys.rotate()).rejects.toThrow('unreadable')
    expect(thrownBy(() => region.read(0, PAGE))).toMatchObject(failure('IO'))
    expectBytes(await contentOf(mediumOver(Buffer.from(bytes))), CONTENT)
  })
})

test.each(['pmem', 'pmem-words'])('%s: the open after a killed rotation keeps one superblock whole', async (model) => {
  const key = Buffer.alloc(32, 7)
  /** From the first operation that `isLast` chooses on, the process is dead. */
  const dyingAfter = (medium, isLast) => {
    let isDead = false
    return intercept(medium, (operation, proceed) => {
      if (isDead) throw Object.assign(new Error('killed'), { code: 'EIO' })
      proceed()
      isDead = isLast(operation)
    })
  }
  let checked = 0
  const { failure } = await explore({
    model,
    warnings: false,
    maxImagesPerPoint: 40,
    async setup(medium) {
      await using store = await openStore(medium, { key })
      store.put('a', 1)
    },
    async workload(medium, mark) {
      let isRotating = false
      const writesSuperblock = ({ kind, offset }) =>
        isRotating && kind === 'stream' && Buffer.from(medium.load(offset, 8)).toString() === 'PAGESEAL'
      const store = await openStore(dyingAfter(medium, writesSuperblock), { key })
      isRotating = true
      await expect(store.keys.rotate()).rejects.toMatchObject({ code: 'IO' })
      await store.close().catch(() => {})
      mark('killed')
      let fences = 0
      const next = dyingAfter(medium.restart(), ({ kind }) => kind === 'fence' && ++fences === 2)
      await expect(openStore(next, { key })).rejects.toMatchObject({ code: 'IO' })
    },
    async check(medium, marks) {
      if (!marks.includes('killed')) return
      await using store = await openStore(medium, { key, readOnly: true })
      expect(store.get('a')).toBe(1)
      checked++
    },
  })
  expect(failure).toBeUndefined()
  expect(checked).toBeGreaterThan(10)
})
