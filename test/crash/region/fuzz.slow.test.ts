// These use the built command, as a user would.
import { spawnSync } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { afterAll, expect, test } from 'vitest'

const folder = mkdtempSync(join(tmpdir(), 'pageseal-fuzz-'))
afterAll(() => rmSync(folder, { recursive: true }))

const pageseal = (words, nodeOptions = []) =>
  spawnSync(process.execPath, [...nodeOptions, resolve('dist/cli/main.js'), ...words.split(' ')], {
    cwd: folder,
    encoding: 'utf8',
  })

test('a run that passes gives its totals and a labelled report', () => {
  const { status, stdout } = pageseal('fuzz --case creation/sealed --images 1 --shard 2/3 --json --report passed.html')
  const result = JSON.parse(stdout)
  expect([status, result.ok, result.trials, result.shard]).toEqual([0, true, 1, { index: 2, count: 3 }])
  expect(result.distinctImages).toBeGreaterThan(20)
  expect(readFileSync(join(folder, 'passed.html'), 'utf8')).toMatch(/>encrypted<[^]*progress words/)
})

test('a failure prints its trace and a command that repeats it', () => {
  const device = pathToFileURL(resolve('dist/scm/media/custom-device.js'))
  const preload = join(folder, 'no-flush.mjs')
  writeFileSync(preload, `import { CustomDevice } from '${device}'\nCustomDevice.prototype.flush = () => {}`)
  const broken = ['--import', pathToFileURL(preload).href]
  const first = pageseal('fuzz --case timer/in-place/pmem-words --rounds 1 --seed 2 --report failed.html', broken)
  const verdict = first.stdout.slice(first.stdout.indexOf('Failed: '))
  expect(first.status).toBe(1)
  expect(verdict).toMatch(/(recovery|scm|pager)[\\/][\w-]+\.js:\d+ +<- LOST[^]*power cut/)
  expect(readFileSync(join(folder, 'failed.html'), 'utf8')).toContain('Failed.')
  expect(pageseal(/^Replay: pageseal (.*)$/m.exec(verdict)[1], broken).stdout).toContain(verdict)
})

test.each(['--shard 3/2', '--time soon', '--case nothing'])('%s is a usage error', (words) => {
  expect(pageseal(`fuzz ${words}`)).toMatchObject({ status: 2, stdout: '' })
})
