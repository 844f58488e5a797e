// Regions against the real cryptsetup, on plain files.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { dirname, join } from 'node:path'
import { beforeEach, describe, expect, test } from 'vitest'
import { restoreHeader } from '../../src/index.js'
import { editJson } from '../luks/support.js'
import { cryptsetupIn } from '../support/cryptsetup.js'
import {
  CHEAP,
  contentOf,
  expectBytes,
  failure,
  hashOf,
  KEY,
  MODES,
  open,
  PAGE,
  temporaryPath,
  thrownBy,
} from '../support/region.js'

const PBKDF2 = '--pbkdf pbkdf2 --pbkdf-force-iterations 1000'
const ARGON2 = '--pbkdf-memory 1024 --pbkdf-force-iterations 4 --pbkdf'
const OFFLINE = '--force-offline-reencrypt --disable-locks'
const FIRST = { passphrase: 'first' }
const READ = { ...FIRST, readOnly: true }
const DATA = randomBytes(256 * PAGE)

let folder
const at = (name) => join(folder, name)

beforeEach(() => {
  folder = dirname(temporaryPath())
  for (const name of ['first', 'second']) fs.writeFileSync(at(name), name)
})

const { attempt, cryptsetup } = cryptsetupIn(() => folder)

const accepts = (keyFile) => attempt(`open --test-passphrase -d ${keyFile} image`).status === 0
const DECRYPT = `reencrypt --decrypt --header exported ${OFFLINE} -d first copy`

function copyImage() {
  fs.rmSync(at('exported'), { force: true })
  fs.copyFileSync(at('image'), at('copy'))
}

/** cryptsetup moves the plaintext to the start of the file. */
function expectTheyDecrypt(expected) {
  copyImage()
  cryptsetup(DECRYPT)
  expectBytes(fs.readFileSync(at('copy')).subarray(0, expected.length), expected)
}

async function ours(mode, options = {}) {
  const region = await open(at('image'), { ...FIRST, kdf: CHEAP, mode, size: DATA.length, ...options })
  region.write(0, DATA)
  return region
}

describe('cryptsetup reads ours', () => {
  test.each(MODES)('the header of a %s region, open or closed', async (mode) => {
    const region = await ours(mode, { kdf: undefined, idleMs: Infinity })
    fs.writeFileSync(at('key'), KEY)
    await region.keys.add({ key: KEY })
    fs.copyFileSync(at('image'), at('copy'))
    expect(cryptsetup('luksDump copy')).toMatch(/Requirements:\s+pageseal-/)
    await region.close()
    const before = hashOf(at('image'))
    expect(cryptsetup('luksDump image')).toMatch(/Subsystem:\s+pageseal[^]*argon2id/)
    expect(['first', 'key', 'second'].map(accepts)).toEqual([true, true, false])
    expect(hashOf(at('image'))).toBe(before)
  })

  test('a closed in-place region, also after growth and rotation', async () => {
    await (await ours('in-place')).close()
    expectTheyDecrypt(DATA)

    const grown = await open(at('image'), { ...FIRST, size: 2 * DATA.length + 5 })
    grown.write(DATA.length + 5, DATA)
    await grown.close()
    const expected = Buffer.concat([DATA, Buffer.alloc(5), DATA])
    expectTheyDecrypt(expected)

    const rotated = await open(at('image'), FIRST)
    await rotated.keys.rotate()
    await rotated.close()
    expectTheyDecrypt(expected)
  })

  test.each(['sealed', 'open or crashed', 'rotating'])('but refuses the data of one that is %s', async (state) => {
    const region = await ours(state === 'sealed' ? 'sealed' : 'in-place', { idleMs: Infinity })
    region.persist()
    if (state === 'rotating') {
      await expect(region.keys.rotate({ onProgress: () => region.close() })).rejects.toMatchObject(failure('CLOSED'))
    }
    if (state !== 'open or crashed') await region.close()
    copyImage()
    const refusal = { status: 1, stderr: expect.stringMatching(/requirements/) }
    expect(attempt(`luksAddKey ${PBKDF2} -d first copy second`)).toMatchObject(refusal)
    expect(attempt(`reencrypt ${OFFLINE} ${PBKDF2} -d first copy`)).toMatchObject(refusal)
    expect(hashOf(at('copy'))).toBe(hashOf(at('image')))

    // cryptsetup 2.6 exports the header and erases its magic before it looks at the requirements.
    expect(attempt(DECRYPT)).toMatchObject(refusal)
    if (fs.existsSync(at('exported'))) await restoreHeader(at('copy'), fs.readFileSync(at('exported')), FIRST)
    expectBytes(await contentOf(at('copy'), FIRST), DATA)
  })

  test('a passphrase from luksAddKey opens it here, and survives a rotation', async () => {
    await (await ours('in-place')).close()
    cryptsetup(`luksAddKey ${ARGON2} argon2id -d first image second`)
    const region = await open(at('image'), { passphrase: 'second' })
    expectBytes(region.read(0, region.size), DATA)
    await region.keys.rotate({ secrets: [FIRST] })
    await region.close()
    expect(['first', 'second'].map(accepts)).toEqual([true, true])
  })

  test('their header backup restores here', async () => {
    await (await ours('in-place')).close()
    cryptsetup('luksHeaderBackup image --header-backup-file backup')
    fs.writeFileSync(at('image'), fs.readFileSync(at('image')).fill(0, 0, 100_000))
    await restoreHeader(at('image'), fs.readFileSync(at('backup')), FIRST)
    expectBytes(await contentOf(at('image'), FIRST), DATA)
  })
})

describe('we read theirs', () => {
  function format(options) {
    fs.writeFileSync(at('image'), Buffer.alloc(20 << 20))
    cryptsetup(`luksFormat ${PBKDF2} -d first ${options} image`)
  }

  test.each([
    `${PBKDF2} --key-size 256 --sector-size 512`,
    `${PBKDF2} --hash sha512 --key-size 512 --sector-size 1024`,
    `${ARGON2} argon2i --key-size 256 --sector-size 2048`,
    `${ARGON2} argon2id --key-size 512 --sector-size 4096`,
    `${PBKDF2} --luks2-metadata-size 256k --luks2-keyslots-size 3m`,
  ])('%s', async (options) => {
    fs.writeFileSync(at('image'), Buffer.concat([DATA], 40 << 20))
    cryptsetup(`reencrypt --encrypt ${OFFLINE} --reduce-device-size 32M -d first ${options} image`)
    const before = hashOf(at('image'))
    for (const engine of ['native', 'node', 'noble']) {
      const region = await open(at('image'), { ...READ, engine, maxPlaintextBytes: 16 * PAGE })
      expectBytes(region.read(0, DATA.length), DATA)
      expectBytes(region.read(4000, 200), DATA.subarray(4000, 4200))
      expect(region.keys.list()).toHaveLength(1)
      expect(thrownBy(() => region.write(0, DATA))).toMatchObject(failure('READ_ONLY'))
      await region.close()
    }
    await expect(open(at('image'), { ...READ, passphrase: 'second' })).rejects.toMatchObject(failure('WRONG_KEY'))
    await expect(open(at('image'), FIRST)).rejects.toMatchObject(failure('UNSUPPORTED', 'readOnly'))
    expect(hashOf(at('image'))).toBe(before)
  })

  test.each([512, 4096])('a detached header, with sectors of %d bytes up to the very end', async (sector) => {
    const data = DATA.subarray(0, DATA.length - 3 * sector)
    fs.writeFileSync(at('image'), data)
    cryptsetup(`reencrypt --encrypt ${OFFLINE} --header header ${PBKDF2} --sector-size ${sector} -d first image`)
    // cryptsetup may pad the file to a whole block.
    fs.truncateSync(at('image'), data.length)
    expectBytes(await contentOf(at('image'), { ...READ, header: at('header') }), data)
    await expect(open(at('header'), READ)).rejects.toMatchObject(failure('UNKNOWN_FORMAT', 'detached'))
    await expect(open(at('image'), READ)).rejects.toMatchObject(failure('UNKNOWN_FORMAT'))
  })

  test.each([
    ['--cipher aes-cbc-essiv:sha256 --key-size 256', 'aes-cbc-essiv:sha256'],
    ['--type luks1', 'LUKS1'],
  ])('%s is refused by name', async (options, name) => {
    format(options)
    await expect(open(at('image'), READ)).rejects.toMatchObject(failure('UNSUPPORTED', name))
  })

  test('an unknown requirement, and a re-encryption under way, are refused by name', async () => {
    format('--type luks2')
    const bytes = fs.readFileSync(at('image'))
    editJson(bytes, ({ config }) => (config.requirements = { mandatory: ['from-the-future'] }))
    fs.writeFileSync(at('copy'), bytes)
    await expect(open(at('copy'), READ)).rejects.toMatchObject(failure('UNSUPPORTED', 'from-the-future'))
    cryptsetup(`reencrypt --init-only ${OFFLINE} ${PBKDF2} -d first image`)
    await expect(open(at('image'), READ)).rejects.toMatchObject(failure('UNSUPPORTED', 'online-reencrypt'))
  })
})
