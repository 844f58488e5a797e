import fs from 'node:fs'
import { expect, test, vi } from 'vitest'
import { workspace } from '../cli/support.js'

const NO_SECRET = { env: { PAGESEAL_PASSPHRASE: undefined } }

test('runs a job file from Windows on threads that share a region, and leaves nothing', async () => {
  const w = workspace()
  const lines = '[global] size=256k verify=crc32c filename=data max_plaintext=64k group_reporting'.split(' ')
  lines.push(...'[fill] rw=randwrite numjobs=2 offset_increment=256k fsync=32'.split(' '))
  lines.push(...'[check] stonewall size=512k bs=16k invalidate=0 end_seal'.split(' '))
  w.put('jobs.fio', Buffer.from(`\ufeff${lines.join('\r\n')}`, 'utf16le'))
  const { stdout, stderr } = await w.run('bench jobs.fio --output-format=json', NO_SECRET)
  expect(stderr).toBe('')
  expect(JSON.parse(stdout).jobs).toMatchObject([
    {
      jobname: 'fill',
      write: { total_ios: 128, io_bytes: 524288, clat_ns: { N: 128 } },
      sync: { total_ios: 2 },
      pageseal: { mode: 'sealed', verified_ios: 128, seal_timed: false, untimed_seal_ns: null },
    },
    { jobname: 'check', groupid: 1, read: { total_ios: 32 }, pageseal: { verified_ios: 32, seal_timed: true } },
  ])
  expect(fs.readdirSync(w.folder)).toEqual(['jobs.fio'])
})

test('the text report names the setting and the seal, and spells out escapes', async () => {
  const { stdout } = await workspace().run('bench --name=a\x1b[2J --rw=write --size=64k --mode=in-place --engine=node')
  expect(stdout).toContain('"a\\u001b[2J" (group 0, 1 thread): rw=write bs=4096 mode=in-place medium=file engine=node')
  expect(stdout).toMatch(/write: IOPS=.*BW=.* 64KiB in .*p99\.9=.*final seal: .*outside the timing/s)
})

test('a mismatch fails the run, and stops the other threads', async () => {
  const w = workspace()
  const jobs = '--name=spoil --rw=write --name=check --stonewall --verify=md5 --name=long --time_based --runtime=1h'
  const { status, stdout, stderr } = await w.run(`bench --filename=data --size=16k ${jobs}`)
  expect([status, stdout, fs.readdirSync(w.folder)]).toEqual([4, '', []])
  expect(stderr).toContain('Job "check": verify failed')
})

test('leaves a file that it did not make, even an empty one', async () => {
  const w = workspace()
  w.put('mine', '')
  const { status } = await w.run('bench --size=16k --name=a --filename=new --name=b --filename=mine')
  expect([status, fs.readdirSync(w.folder), w.bytes('mine').length]).toEqual([14, ['mine'], 0])
})

test('names a refused option, with its line in a job file', async () => {
  const w = workspace()
  w.put('jobs.fio', '[a]\nsize=1m\n\nrate=1m\n')
  const [file, flag] = await Promise.all([w.run('bench jobs.fio'), w.run('bench --passphrase=hunter2 --size=1m')])
  expect(file).toMatchObject({ status: 17, stderr: expect.stringContaining('Line 4: "rate" is not a supported') })
  expect(flag).toMatchObject({ status: 2, stderr: expect.stringContaining('"--passphrase" is not a supported') })
  expect(flag.stderr).not.toContain('hunter2')
})

test('Ctrl-C removes the file', async () => {
  const w = workspace()
  const { child, done } = w.start('bench --filename=data --size=64k --rw=randrw --numjobs=2 --time_based --runtime=1h')
  await vi.waitFor(() => expect(w.bytes('data').length).toBeGreaterThan(65536), { timeout: 60_000 })
  child.kill('SIGINT')
  expect(await done).toMatchObject({ signal: 'SIGINT', stderr: '' })
  expect(fs.readdirSync(w.folder)).toEqual([])
})
