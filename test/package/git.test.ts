import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { expect, onTestFinished, test } from 'vitest'
import { consumer, freshRepository, IS_PREBUILT_PLATFORM, nodeBinary, pageseal, run } from './support.js'

function emptyFolder() {
  const folder = fs.mkdtempSync(join(tmpdir(), 'pageseal-'))
  onTestFinished(() => fs.rmSync(folder, { recursive: true, force: true }))
  return folder
}

test.skipIf(!IS_PREBUILT_PLATFORM)('an install from a git URL builds itself, and works on Node 20, 22 and 24', () => {
  const app = consumer(emptyFolder(), `git+${pathToFileURL(freshRepository(emptyFolder()))}`)
  let opens = 0
  for (const major of [20, 22, 24]) {
    const node = nodeBinary(major)
    for (const script of ['import.mjs', 'require.cjs']) {
      expect(JSON.parse(run(app, node, [script]))).toEqual({ engine: 'native', opens: ++opens, node: major })
    }
    expect(pageseal(app, node, 'get', 'app.pgs', 'opens').trim()).toBe(`${opens}`)
  }
  expect(fs.existsSync(join(app, 'node_modules/pageseal/dist/index.d.ts'))).toBe(true)
})

test('npm test installs and builds by itself in a fresh clone', () => {
  const output = run(freshRepository(emptyFolder()), 'npm', ['test', '--', 'test/adapters/many-level.test.ts'])
  expect(output).toMatch(/Tests +1 passed/)
})
