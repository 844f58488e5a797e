import { spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { expect, test } from 'vitest'
import { CHEAP_FLAGS, MARKER, workspace } from './support.js'

test.each(['sealed', 'in-place'])('%s: a file goes into a region and comes out the same', async (mode) => {
  const w = workspace()
  const data = Buffer.concat([randomBytes(2_500_000), Buffer.from(MARKER)])
  w.put('in', data)
  expect((await w.run(`create r --size 3MiB --mode ${mode} ${CHEAP_FLAGS}`)).status).toBe(0)
  expect(JSON.parse((await w.run('write r in --offset 1k --json')).stdout)).toMatchObject({ length: data.length })
  expect((await w.run(`read r out --offset 1024 --length ${data.length}`)).status).toBe(0)
  expect(w.bytes('out').equals(data)).toBe(true)
  expect(w.bytes('r').includes(MARKER)).toBe(false)
  expect([w.mode('r'), w.mode('out')]).toEqual([0o600, 0o600])
})

test('pipes work both ways, and --length takes only the start of the input', async () => {
  const w = workspace()
  await w.region('r')
  expect((await w.run('write r --offset 10 --length 4', { input: 'noon and more' })).status).toBe(0)
  const { bytes } = await w.run('read r')
  expect(bytes).toEqual(Buffer.concat([Buffer.from(MARKER.replace('dawn', 'noon'))], 65536))
})

test('input that does not fit is refused, and a range past the end makes no file', async () => {
  const w = workspace()
  await w.region('r', { size: 100 })
  w.put('in', Buffer.alloc(101, 1))
  for (const result of [await w.run('write r in'), await w.run('write r --offset 1', { input: 'x'.repeat(100) })]) {
    expect(result).toMatchObject({ status: 15, stderr: expect.stringMatching(/does not fit.*Nothing was written/) })
  }
  expect(await w.peek('r')).toBe(MARKER)
  expect((await w.run('read r out --offset 90 --length 11')).status).toBe(15)
  expect(fs.existsSync(w.path('out'))).toBe(false)
})

test('a pipe that overflows later says how much of it was written', async () => {
  const w = workspace()
  await w.region('r', { size: 500_000 })
  const { status, stderr } = await w.run('write r', { input: 'x'.repeat(600_000) })
  const written = Number(/first (\d+) bytes were written/.exec(stderr)![1])
  expect(status).toBe(15)
  expect(await w.peek('r', undefined, 500_000)).toBe('x'.repeat(written).padEnd(500_000, '\0'))
})

test('no command overwrites a file or its own input', async () => {
  const w = workspace()
  await w.region('r')
  fs.linkSync(w.path('r'), w.path('alias'))
  const before = w.bytes('r')
  expect((await w.run('create r --size 1M')).status).toBe(14)
  expect((await w.run('read r alias')).status).toBe(14)
  expect((await w.run('key backup r r')).status).toBe(14)
  expect((await w.run('write r alias')).stderr).toMatch(/into itself/)
  const fd = fs.openSync(w.path('alias'), 'r+')
  expect((await w.run('read r', { stdio: ['ignore', fd, 'pipe'] })).stderr).toMatch(/which this command reads/)
  fs.closeSync(fd)
  expect(w.bytes('r').equals(before)).toBe(true)
})

test('what an interrupted creation left does not block the next, and is made private', async () => {
  const w = workspace()
  fs.writeFileSync(w.path('r'), '', { mode: 0o644 })
  expect((await w.run(`create r --size 4k ${CHEAP_FLAGS}`)).status).toBe(0)
  expect(w.mode('r')).toBe(0o600)
})

test('a damaged page fails the read and leaves no partial output', async () => {
  const w = workspace()
  await w.region('r', { size: 2 ** 21 })
  const bytes = w.bytes('r')
  bytes[bytes.length - 10_000] ^= 1
  w.put('r', bytes)
  const { status, stderr } = await w.run('read r out --json')
  expect([status, JSON.parse(stderr).error.code]).toEqual([4, 'CORRUPT'])
  expect(fs.existsSync(w.path('out'))).toBe(false)
})

test('a missing, foreign or busy file is named as such before a secret is wanted', async () => {
  const w = workspace()
  const env = { PAGESEAL_PASSPHRASE: undefined }
  w.put('text', 'hello\n'.repeat(10_000))
  const region = await w.open('r', { size: 4096 })
  expect((await w.run('recover missing', { env })).status).toBe(7)
  expect((await w.run('write text', { env })).status).toBe(5)
  expect((await w.run('read r', { env })).status).toBe(8)
  expect(JSON.parse((await w.run('info r --json', { env })).stdout)).toMatchObject({ state: 'open' })
  await region.close()
  expect(await w.run('read r', { env })).toMatchObject({ status: 2, stderr: expect.stringMatching(/no terminal/) })
})

test('errors repeat neither escapes nor a secret given as an option', async () => {
  const w = workspace()
  expect((await w.run('\x1b]0;title\x07')).stderr).toContain("unknown command '\\u001b]0;title\\u0007'")
  expect(await w.run('read r --passphrase=hunter2')).toMatchObject({
    status: 2,
    stderr: "pageseal: unknown option '--passphrase'\n",
  })
})

test.runIf(spawnSync('cryptsetup', ['--version']).status === 0)(
  'read opens an image with a detached header',
  async () => {
    const w = workspace()
    const data = randomBytes(65536)
    w.put('image', data)
    w.put('phrase', 'theirs')
    const encrypt = 'reencrypt -q --encrypt --force-offline-reencrypt --disable-locks --header header --key-file phrase'
    const cost = '--pbkdf pbkdf2 --pbkdf-force-iterations 1000 --luks2-keyslots-size 1M'
    expect((await w.launch('cryptsetup', `${encrypt} ${cost} image`.split(' ')).done).status).toBe(0)
    expect(w.bytes('image').equals(data)).toBe(false)
    expect((await w.run('read image --header header --key-file phrase')).bytes.equals(data)).toBe(true)
  },
)
