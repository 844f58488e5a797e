// These use the built package, as a user would.
import { execFileSync } from 'node:child_process'
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { afterAll, expect, test } from 'vitest'

const folder = mkdtempSync(join(tmpdir(), 'pageseal-crash-'))
afterAll(() => rmSync(folder, { recursive: true }))

const node = (parameters, cwd = '.') => execFileSync(process.execPath, parameters, { cwd, encoding: 'utf8' })

test('the tutorial finds its bug, passes its correction, and prints what the manual shows', () => {
  const report = join(folder, 'report.html')
  const [trace, verdict] = node(['examples/crash-tutorial.js', report]).split('\nCorrected: ')
  expect(trace).toMatch(/store 0x40 = 0xb +examples\/crash-tutorial.js:\d+ {2}<- LOST/)
  expect(verdict).toBe('7 images pass (all that are possible).\n')
  expect(readFileSync(report, 'utf8')).toContain('A careless append')
  expect(readFileSync('docs/crash-testing.md', 'utf8')).toContain(trace)
})

test('without fast-check the entry loads by require and type-checks', () => {
  for (const path of ['package.json', 'dist/base', 'dist/scm', 'dist/crash']) {
    cpSync(path, join(folder, 'node_modules/pageseal', path), { recursive: true })
  }
  const names = node(['--no-warnings', '-p', 'Object.keys(require("pageseal/crash")).join(" ")'], folder)
  expect(names).toBe('explore intercept interleave renderReport scenarios simulate\n')

  const user = `import { explore } from 'pageseal/crash'
    const { states } = await explore({ model: 'disk', workload: (medium) => medium.fence(), check() {} })
    states satisfies number`
  writeFileSync(join(folder, 'user.mts'), user)
  const options = ['--noEmit', '--strict', '--module', 'nodenext', '--lib', 'es2022', 'user.mts']
  expect(node([resolve('node_modules/typescript/bin/tsc'), ...options], folder)).toBe('')
})
