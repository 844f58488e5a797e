// Runs the `js` blocks of a page, in order, as one program. A comment after an expression is its expected value.
import { execFileSync } from 'node:child_process'
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'

const root = resolve(import.meta.dirname, '../..')
const read = (page) => readFileSync(join(root, page), 'utf8')

function withAssertions(code) {
  return code
    .replace(/^(\S.*) \/\/ throws (\w+)$/gm, "assert.throws(() => $1, { code: '$2' })")
    .replace(/^(\S.*) \/\/ (['[{\d].*|true|false|undefined)$/gm, 'assert.deepEqual($1, $2)')
}

test.each(['README.md', 'docs/api.md', 'docs/sharing.md', 'docs/migrating.md'])(
  'the samples of %s do what they say',
  (page) => {
    const blocks = [...read(page).matchAll(/^```js\n([^]*?)^```/gm)].map(([, code]) => withAssertions(code))
    expect(blocks.join('')).toContain('assert.')
    const folder = mkdtempSync(join(tmpdir(), 'pageseal-docs-'))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    mkdirSync(join(folder, 'node_modules'))
    symlinkSync(root, join(folder, 'node_modules/pageseal'))
    writeFileSync(
      join(folder, 'sample.mjs'),
      `import assert from 'node:assert/strict'\n${blocks.join('\n')}\nconsole.log('ran')`,
    )
    const env = { ...process.env, PAGESEAL_PASSPHRASE: 'from the environment' }
    expect(execFileSync(process.execPath, ['sample.mjs'], { cwd: folder, env, encoding: 'utf8' })).toBe('ran\n')
  },
)

test('every link between pages leads to a file and a heading', () => {
  const pages = ['README.md', ...readdirSync(join(root, 'docs')).map((name) => `docs/${name}`)].filter((name) =>
    name.endsWith('.md'),
  )
  const slug = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-')
  const broken = []
  for (const page of pages) {
    for (const [link, path, anchor] of read(page).matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)]+))?\)/g)) {
      const target = path === '' ? page : join(dirname(page), path)
      const headings = () => [...read(target).matchAll(/^#+ (.*)$/gm)].map(([, heading]) => slug(heading))
      if (!existsSync(join(root, target)) || (anchor && !headings().includes(anchor))) broken.push(`${page}: ${link}`)
    }
  }
  expect(broken).toEqual([])
})
