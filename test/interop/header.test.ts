// The key header against the real cryptsetup, on plain files.
import { randomBytes } from 'node:crypto'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterEach, beforeEach, describe, expect, test } from 'vitest'
import { backupHeader, restoreKeyslots } from '../../src/luks/backup.js'
import { findToken, readHeader, withRequirements, withToken } from '../../src/luks/header/header.js'
import { SEALED_CIPHER_NAME } from '../../src/luks/header/metadata.js'
import { writeHeader } from '../../src/luks/header/write.js'
import { addKeyslot, changeKeyslot, removeKeyslot } from '../../src/luks/keyslots/edit.js'
import { listKeyslots } from '../../src/luks/keyslots/list.js'
import { replaceVolumeKey } from '../../src/luks/keyslots/replace-volume-key.js'
import { unlock } from '../../src/luks/keyslots/unlock.js'
import { describeSegment, isDetached } from '../../src/luks/segment.js'
import { arrayMedium, COPY, editJson, failure, fresh, NEW_KEY, opens, slotFor, thrownBy } from '../luks/support.js'
import { cryptsetupIn } from '../support/cryptsetup.js'

const PBKDF2 = '--pbkdf pbkdf2 --pbkdf-force-iterations 1000'
const ARGON2 = '--pbkdf-memory 1024 --pbkdf-force-iterations 4 --pbkdf'
const volumeKey = new Uint8Array(randomBytes(64))

let folder
const save = (name, bytes) => writeFileSync(join(folder, name), bytes)
const load = (name) => arrayMedium(readFileSync(join(folder, name)))

beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'pageseal-header-'))
  for (const name of ['first', 'second', 'third']) save(name, name)
})
afterEach(() => rmSync(folder, { recursive: true }))

const { attempt, cryptsetup } = cryptsetupIn(() => folder)

const accepts = (keyFile, image = 'image') => attempt(`open --test-passphrase -d ${keyFile} ${image}`).status === 0

function theirVolumeKey(keyFile, image = 'image') {
  const dump = cryptsetup(`luksDump --dump-volume-key -d ${keyFile} ${image}`).split('MK dump:')[1]
  return new Uint8Array(Buffer.from(dump.replace(/\s/g, ''), 'hex'))
}

function theirImage(options) {
  save('image', Buffer.alloc(20 << 20))
  cryptsetup(`luksFormat -d first ${options} image`)
}

describe('cryptsetup reads ours', () => {
  test.each([undefined, { type: 'argon2i', memoryKiB: 64 }, { type: 'pbkdf2', hash: 'sha512', iterations: 1000 }])(
    'with the kdf %o',
    async (kdf) => {
      const { medium, header } = await fresh({ kdf, volumeKey }, 16)
      save('image', medium.bytes)
      expect(cryptsetup('luksDump image')).toMatch(new RegExp(`${header.uuid}[^]*Subsystem:\\s+pageseal`))
      expect([accepts('first'), accepts('second')]).toEqual([true, false])
      expect(theirVolumeKey('first')).toEqual(volumeKey)
      expect(load('image').bytes.equals(medium.bytes), 'cryptsetup found nothing to repair').toBe(true)
    },
  )

  test('a sealed header, which it refuses to change', async () => {
    const options = { cipherName: SEALED_CIPHER_NAME, requirements: ['pageseal-sealed'], secret: { key: NEW_KEY } }
    save('image', (await fresh({ ...options, kdf: undefined }, 16)).medium.bytes)
    save('key', NEW_KEY)
    expect(cryptsetup('luksDump image')).toMatch(/pageseal-sealed[^]*cipher: xaes-256-gcm/)
    expect([accepts('key'), accepts('first')]).toEqual([true, false])
    expect(attempt(`luksAddKey -d key ${PBKDF2} image second`).stderr).toMatch(/requirements/)
  })

  test.each([0, COPY])('without the copy at %i', async (offset) => {
    const { medium, header } = await fresh({ volumeKey })
    writeHeader(medium, withToken(withRequirements(header, []), 'pageseal-test', { n: '1' }))
    save('image', medium.bytes.fill(0, offset, offset + COPY))
    expect(cryptsetup('luksDump image')).toContain('pageseal-test')
    expect(accepts('first')).toBe(true)
  })

  test('after every change of keys', async () => {
    const { medium, header } = await fresh({ volumeKey })
    const accepted = () => (save('image', medium.bytes), ['first', 'second', 'third'].filter((name) => accepts(name)))
    let next = (await addKeyslot(medium, header, volumeKey, slotFor('second', { priority: 'prefer' }))).header
    expect(accepted()).toEqual(['first', 'second'])
    expect(cryptsetup('luksDump image')).toMatch(/Priority:\s+preferred/)
    next = (await changeKeyslot(medium, next, volumeKey, slotFor('third', { oldSecret: { passphrase: 'first' } })))
      .header
    expect(accepted()).toEqual(['second', 'third'])
    next = removeKeyslot(medium, next, 1)
    expect(accepted()).toEqual(['third'])
    const newKey = new Uint8Array(randomBytes(64))
    await replaceVolumeKey(medium, next, { oldKey: volumeKey, newKey, secrets: [{ passphrase: 'third' }] })
    expect(accepted()).toEqual(['third'])
    expect(theirVolumeKey('third')).toEqual(newKey)
  })

  test('backups, in both directions', async () => {
    const { medium, header } = await fresh({ volumeKey })
    save('ours', backupHeader(medium, header))
    save('image', Buffer.alloc(medium.size))
    cryptsetup('luksHeaderRestore --header-backup-file ours image')
    cryptsetup(`luksAddKey -d first ${PBKDF2} image second`)
    cryptsetup('luksHeaderBackup --header-backup-file theirs image')
    await restoreKeyslots(medium, load('theirs').bytes, { secret: { passphrase: 'second' }, belongs: () => true })
    expect([await opens(medium, 'first'), await opens(medium, 'second')]).toEqual([0, 1])
  })
})

describe('cryptsetup changes ours', () => {
  test('keyslots come and go, and our token and wipe list stay', async () => {
    const { medium, header } = await fresh({ volumeKey }, 16)
    writeHeader(medium, withToken(header, 'pageseal-test', { n: '1' }))
    const wipes = [{ offset: `${header.metadataEndBytes - 4096}`, size: '4096' }]
    editJson(medium.bytes, (json) => (json.config.pageseal_wipe = wipes))
    save('image', medium.bytes)
    cryptsetup(`luksAddKey -d first ${ARGON2} argon2id image second`)
    const added = load('image')
    expect([await opens(added, 'second'), await opens(added, 'third')]).toEqual([1, 'WRONG_KEY'])
    added.bytes[2 * COPY] ^= 1
    expect(await opens(added, 'first')).toBe('CORRUPT')
    cryptsetup('luksKillSlot -d second image 0')
    const killed = load('image')
    expect([await opens(killed, 'first'), await opens(killed, 'second')]).toEqual(['WRONG_KEY', 1])
    expect(findToken(readHeader(killed), 'pageseal-test')).toEqual({ n: '1' })
    expect(readHeader(killed).metadata.config.pageseal_wipe).toEqual(wipes)
  })

  test.each([1, 4])('a keyslot that it rewrites, with room for %i, does not look damaged', async (areas) => {
    save('image', (await fresh({ volumeKey }, areas)).medium.bytes)
    cryptsetup(`luksChangeKey -S 0 -d first ${PBKDF2} image second`)
    expect([await opens(load('image'), 'first'), await opens(load('image'), 'second')]).toEqual(['WRONG_KEY', 0])
  })

  test('an unbound keyslot gives no volume key, and outlives a rotation', async () => {
    save('image', (await fresh({ volumeKey })).medium.bytes)
    cryptsetup(`luksAddKey --unbound --key-size 256 ${PBKDF2} image second`)
    const medium = load('image')
    expect(await opens(medium, 'second')).toBe('WRONG_KEY')
    const keys = { oldKey: volumeKey, newKey: randomBytes(64), secrets: [{ passphrase: 'first' }] }
    expect(listKeyslots(medium, await replaceVolumeKey(medium, readHeader(medium), keys))).toHaveLength(1)
    save('image', medium.bytes)
    expect(accepts('second -S 1')).toBe(true)
  })
})

describe('we read theirs', () => {
  test.each([
    [`${ARGON2} argon2id --sector-size 4096`, 4096],
    [`${ARGON2} argon2i --sector-size 512 --key-size 256`, 512],
    [`${PBKDF2} --hash sha512 --sector-size 1024 --key-size 256`, 1024],
    [`${PBKDF2} --hash sha1 --sector-size 2048 --luks2-metadata-size 64k`, 2048],
    [`${PBKDF2} --sector-size 512 --luks2-metadata-size 4m --luks2-keyslots-size 1m`, 512],
  ])('%s', async (options, sectorBytes) => {
    theirImage(options)
    const medium = load('image')
    const header = readHeader(medium)
    const offsetBytes = Number(/offset: (\d+) \[bytes\]/.exec(cryptsetup('luksDump image'))[1])
    const sizeBytes = medium.size - offsetBytes
    expect(describeSegment(header, medium.size)).toEqual({ offsetBytes, sizeBytes, sectorBytes, ivTweak: 0 })
    expect((await unlock(medium, header, { passphrase: 'first' })).volumeKey).toEqual(theirVolumeKey('first'))
    medium.bytes.fill(0, 0, header.copyBytes)
    expect(readHeader(medium)).toEqual(header)
  })

  test('a detached header', async () => {
    theirImage(`${PBKDF2} --header detached`)
    const medium = load('detached')
    const header = readHeader(medium)
    expect(isDetached(header)).toBe(true)
    expect(describeSegment(header, 20 << 20)).toMatchObject({ offsetBytes: 0, sizeBytes: 20 << 20 })
    expect((await unlock(medium, header, { passphrase: 'first' })).volumeKey).toEqual(
      theirVolumeKey('first', 'detached'),
    )
  })

  test('LUKS1 only after its conversion', async () => {
    theirImage(`${PBKDF2} --type luks1`)
    expect(thrownBy(() => readHeader(load('image')))).toMatchObject(failure('UNSUPPORTED', 'LUKS1'))
    cryptsetup('convert --type luks2 image')
    expect(await opens(load('image'), 'first')).toBe(0)
  })

  test('but no other cipher', async () => {
    theirImage(`${PBKDF2} --cipher aes-cbc-essiv:sha256 --key-size 256`)
    const medium = load('image')
    const refusal = failure('UNSUPPORTED', 'aes-cbc-essiv:sha256')
    expect(thrownBy(() => describeSegment(readHeader(medium), medium.size))).toMatchObject(refusal)
    await expect(unlock(medium, readHeader(medium), { passphrase: 'first' })).rejects.toMatchObject(refusal)
  })
})
