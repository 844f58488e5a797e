import { randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { CHEAP, CHEAP_FLAGS, MARKER, PASSPHRASE, workspace } from './support.js'

async function withSlots(w, ...passphrases) {
  await w.region('r')
  const region = await w.open('r')
  for (const passphrase of passphrases) await region.keys.add({ passphrase, kdf: CHEAP })
  await region.close()
}

test('a 32-byte file is a key, any other is a passphrase, and change retires the old secret', async () => {
  const w = workspace()
  await w.region('r')
  w.put('key', randomBytes(32))
  w.put('phrase', 'with a newline\n')
  expect((await w.run('key add r --new-key-file key')).stdout).toBe('Added keyslot 1\n')
  expect((await w.run('key add r --key-file key --new-key-file phrase --kdf-memory 64k')).status).toBe(0)
  await w.run(`key change r ${CHEAP_FLAGS}`, { env: { PAGESEAL_NEW_PASSPHRASE: 'next' } })
  const { keyslots } = JSON.parse((await w.run('key list r --json')).stdout)
  expect(keyslots.slice(1).map(({ kdf }) => kdf)).toMatchObject([CHEAP, { type: 'argon2id', memoryKiB: 64 }])
  for (const secret of ['next', w.bytes('key'), 'with a newline\n']) expect(await w.peek('r', secret)).toBe(MARKER)
  expect(await w.peek('r')).toBe('WRONG_KEY')
})

test('a key file that fails by a newline is explained, and an empty secret is refused', async () => {
  const w = workspace()
  await w.region('r')
  w.put('phrase', `${PASSPHRASE}\r\n`)
  w.put('empty', '')
  const { status, stderr } = await w.run('read r --key-file phrase')
  expect(status).toBe(3)
  expect(stderr).toMatch(/key file "phrase".*without its trailing newline/)
  expect(stderr).not.toContain(PASSPHRASE)
  expect((await w.run('key add r --new-key-file empty')).stderr).toMatch(/"empty" is empty/)
})

test('a keyslot is removed or ignored only with the secret of another', async () => {
  const w = workspace()
  await withSlots(w, 'second')
  expect((await w.run('key remove r 0')).status).toBe(13)
  expect((await w.run('key priority r 0 ignore')).status).toBe(13)
  expect((await w.run('key priority r 1 ignore')).status).toBe(0)
  expect(await w.peek('r', 'second')).toBe('WRONG_KEY')
  expect((await w.run('key remove r 1')).status).toBe(0)
  expect((await w.run('key remove r 0')).status).toBe(13)
  expect(await w.peek('r')).toBe(MARKER)
})

test('a rotation needs every secret, keeps them all, and changes the ciphertext', async () => {
  const w = workspace()
  await withSlots(w, 'second', 'third')
  w.put('second', 'second')
  const data = () => w.bytes('r').subarray(-8192)
  const before = data()
  const refused = await w.run('key rotate r --other-key-file second')
  expect(refused).toMatchObject({ status: 13, stderr: expect.stringContaining('keyslot 2,') })
  expect(data().equals(before)).toBe(true)
  const env = { PAGESEAL_OTHER_PASSPHRASE_2: 'third' }
  expect((await w.run('key rotate r --other-key-file second', { env })).status).toBe(0)
  expect(data().equals(before)).toBe(false)
  for (const secret of [PASSPHRASE, 'second', 'third']) expect(await w.peek('r', secret)).toBe(MARKER)
})

test('a private backup brings back a destroyed header, and fits no other file', async () => {
  const w = workspace()
  await w.region('r')
  await w.region('other')
  await w.run('key backup r header')
  expect(w.mode('header')).toBe(0o600)
  w.put('r', w.bytes('r').fill(0, 0, 2 ** 20))
  expect(await w.peek('r')).not.toBe(MARKER)
  expect((await w.run('key restore other header')).status).toBe(3)
  expect((await w.run('key restore r header')).status).toBe(0)
  expect([await w.peek('r'), await w.peek('other')]).toEqual([MARKER, MARKER])
})
