// What the real cryptsetup can do to a closed region, and what an open and an earlier header backup make of it.
import { spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { beforeEach, describe, expect, test } from 'vitest'
import { restoreHeader } from '../../src/index.js'
import { PASSPHRASE, workspace } from '../cli/support.js'
import { cryptsetupIn } from '../support/cryptsetup.js'
import { contentOf, expectBytes, failure, hashOf, open, PAGE } from '../support/region.js'

const PBKDF2 = '--pbkdf pbkdf2 --pbkdf-force-iterations 1000'
const OFFLINE = '--force-offline-reencrypt --disable-locks'
const REENCRYPT = `reencrypt ${OFFLINE} ${PBKDF2} -d first`
/** Small enough to leave the superblocks alone, which the default format does not. */
const FORMAT = `luksFormat ${PBKDF2} --luks2-keyslots-size 1m --offset 4096 -d second image`
const FIRST = { passphrase: PASSPHRASE }
const READ = { ...FIRST, readOnly: true }
const DATA = randomBytes(32 * PAGE + 5)
/** What is read once the old superblock is gone, as it is after a second re-encryption. */
const WHOLE_PAGES = Buffer.concat([DATA], 33 * PAGE)

let w, image, backup
const { attempt, cryptsetup } = cryptsetupIn(() => w.folder)

async function make(mode) {
  w = workspace()
  w.put('first', PASSPHRASE)
  w.put('second', 'second')
  image = w.path('image')
  const region = await w.open('image', { mode, size: DATA.length, lanes: 1 })
  region.write(0, DATA)
  await region.close()
  cryptsetup('luksHeaderBackup image --header-backup-file backup')
  backup = w.bytes('backup')
}

function overwrite(offset, bytes) {
  const fd = fs.openSync(image, 'r+')
  fs.writeSync(fd, bytes, 0, bytes.length, offset)
  fs.closeSync(fd)
}

async function expectKept(reason, code = 'WRONG_KEY', bytes = backup) {
  const before = hashOf(image)
  await expect(restoreHeader(image, bytes, FIRST)).rejects.toMatchObject(failure(code, reason))
  expect(hashOf(image)).toBe(before)
}

async function expectRestored() {
  await restoreHeader(image, backup, FIRST)
  expectBytes(await contentOf(image, FIRST), DATA)
}

describe('an in-place region', () => {
  beforeEach(() => make('in-place'))

  test.each(['', '--sector-size 512 ', '--key-size 256 ', '--keep-key --sector-size 512 '])(
    'after reencrypt %sis read, and neither written nor restored',
    async (options) => {
      cryptsetup(`${REENCRYPT} ${options}image`)
      const before = hashOf(image)
      await expectKept('re-encrypted by cryptsetup')
      expectBytes(await contentOf(image, READ), DATA)
      await expect(open(image, { ...FIRST, size: PAGE })).rejects.toMatchObject(failure('UNSUPPORTED', 're-encrypted'))
      await expect(open(image, { ...READ, mode: 'sealed' })).rejects.toMatchObject(failure('UNSUPPORTED', 'not sealed'))
      expect(hashOf(image)).toBe(before)
    },
  )

  test('is writable again after the commands that the error names', async () => {
    cryptsetup(`${REENCRYPT} image`)
    expect(await w.run('key restore image backup')).toMatchObject({ status: 3 })
    expect((await w.run('info image')).stdout).toContain('re-encrypted')
    const { status, stderr } = await w.run('recover image')
    expect([status, stderr]).toEqual([6, expect.stringContaining('"pageseal read OLD | pageseal write NEW"')])
    await w.run(/"pageseal (create NEW .*?)"/.exec(stderr)![1])
    await w.run('write NEW', { input: (await w.run('read image')).bytes })
    expectBytes(await contentOf(w.path('NEW'), { ...FIRST, mode: 'in-place' }), DATA)
  })

  test('under another cipher is read after the command that the error names', async () => {
    cryptsetup(`${REENCRYPT} --cipher aes-cbc-essiv:sha256 --key-size 256 image`)
    await expectKept('re-encrypted by cryptsetup')
    const { message } = await open(image, READ).catch((error) => error)
    cryptsetup(`${REENCRYPT} ${/re-encrypted.*"cryptsetup reencrypt (.*)"/.exec(message)![1]} image`)
    expectBytes(await contentOf(image, READ), WHOLE_PAGES)
  })

  test('keeps the header of an unfinished re-encryption', async () => {
    cryptsetup(`${REENCRYPT} --init-only image`)
    await expectKept('let "cryptsetup reencrypt" finish')
    await expect(open(image, FIRST)).rejects.toMatchObject(failure('UNSUPPORTED', 'let "cryptsetup reencrypt" finish'))
    await expectKept('use it with cryptsetup', 'WRONG_KEY', w.bytes('image'))
    cryptsetup(`${REENCRYPT} --resume-only image`)
    expectBytes(await contentOf(image, READ), DATA)
  })

  test.each([0, 16_384])('keeps a new key whose header copy at %d is damaged', async (offset) => {
    cryptsetup(`${REENCRYPT} image`)
    overwrite(offset, Buffer.alloc(PAGE))
    await expectKept('re-encrypted by cryptsetup')
    expectBytes(await contentOf(image, READ), DATA)
  })

  test('keeps a new key under a new passphrase and label, and with no superblock left', async () => {
    cryptsetup(`${REENCRYPT} image`)
    cryptsetup(`luksChangeKey ${PBKDF2} -d first image second`)
    cryptsetup('config --label new image')
    await expectKept('may depend on it')
    cryptsetup('config --subsystem pageseal image')
    overwrite(backup.length, Buffer.alloc(2 * PAGE))
    await expectKept('another file')
    expectBytes(await contentOf(image, { passphrase: 'second', readOnly: true }), WHOLE_PAGES)
  })

  test('keeps a new key in a header that only cryptsetup can parse', async () => {
    cryptsetup(`${REENCRYPT} image`)
    w.put('token', JSON.stringify({ type: 'x'.repeat(600), keyslots: [] }))
    cryptsetup('token import --json-file token image')
    await expect(open(image, READ)).rejects.toMatchObject(failure('CORRUPT', 'undo its last change'))
    await expectKept('may depend on it')
  })

  test('keeps the header of a luksFormat, until it is erased as the error says', async () => {
    cryptsetup(FORMAT)
    await expectKept('wipefs --all')
    const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` }
    expect(spawnSync('wipefs', ['--all', image], { env }).status).toBe(0)
    await expectRestored()
  })

  test('keeps a LUKS1 header', async () => {
    cryptsetup(`${REENCRYPT} --sector-size 512 image`)
    cryptsetup('luksFormat --type luks1 --pbkdf-force-iterations 1000 -d second image')
    await expectKept('LUKS1', 'UNSUPPORTED')
  })

  test('is not restored over its plaintext', async () => {
    cryptsetup(`reencrypt --decrypt --header exported ${OFFLINE} -d first image`)
    await expectKept('another file')
    expectBytes(w.bytes('image').subarray(0, DATA.length), DATA)
  })

  test.each([
    `luksAddKey ${PBKDF2} -d first image second`,
    `luksAddKey ${PBKDF2} --unbound --key-size 256 image second`,
    `luksConvertKey ${PBKDF2} -d first image`,
    'config --label mine --subsystem other image',
    'luksUUID --uuid 11111111-1111-4111-8111-111111111111 image',
    'token import --json-file token image',
  ])('opens for writing and is restored after %s', async (command) => {
    w.put('token', '{"type":"other","keyslots":["0"]}')
    cryptsetup(command)
    expectBytes(await contentOf(image, FIRST), DATA)
    await expectRestored()
  })

  test.each([`luksChangeKey ${PBKDF2} -d first image second`, 'luksKillSlot image 0', 'erase image'])(
    'gets its passphrase back after %s',
    async (command) => {
      cryptsetup(command)
      await expect(open(image, FIRST)).rejects.toMatchObject(failure('WRONG_KEY'))
      await expectRestored()
    },
  )

  test('is not converted to LUKS1', async () => {
    expect(attempt('convert --type luks1 image').status).not.toBe(0)
    expectBytes(await contentOf(image, FIRST), DATA)
  })
})

describe('a sealed region under a luksFormat', () => {
  beforeEach(async () => {
    await make('sealed')
    cryptsetup(FORMAT)
  })

  test('is restored while all its pages are there', expectRestored)

  test('keeps the new header once anything has been written under it', async () => {
    overwrite(fs.statSync(image).size - 3 * PAGE, randomBytes(512))
    await expectKept('may depend on it')
  })
})
