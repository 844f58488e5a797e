import { expect, test } from 'vitest'
import { parseSize } from '../../src/cli/arguments/parsers.js'
import { EXIT_CODES } from '../../src/cli/failure.js'
import { drawBitmap } from '../../src/cli/output/bitmap-picture.js'
import { printable } from '../../src/cli/output/print.js'
import { readFileSync } from 'node:fs'

test.each([
  ['0', 0],
  ['4096', 4096],
  ['512B', 512],
  ['64k', 65536],
  ['64kB', 64000],
  ['1GiB', 2 ** 30],
  ['1.5 M', 1572864],
  ['1.1GB', 1_100_000_000],
  ['1t', 2 ** 40],
])('the size %s is %d bytes', (text, bytes) => expect(parseSize(text)).toBe(bytes))

test.each(['', '-1', '1.000', '1,5M', '0.3k', '1e3', '0x10', 'k', '9999999T'])('the size %j is refused', (text) => {
  expect(() => parseSize(text)).toThrow(/size|whole number/)
})

test('control characters are spelt out, and JSON keeps its meaning', () => {
  const text = 'é\x1b[2J\x9b\r\u202e\x7f'
  expect(printable(`${text}\n\t`)).toBe('é\\u001b[2J\\u009b\\u000d\\u202e\\u007f\n\t')
  expect(JSON.parse(printable(JSON.stringify(text)))).toBe(text)
})

test('a cell of the page map tells whole, mixed and busy pages apart', () => {
  const rows = drawBitmap(
    2047,
    [
      { firstPage: 2, count: 3 },
      { firstPage: 2046, count: 1 },
    ],
    [8],
  )
  expect(rows[0]).toMatch(/^ +0 {2}#\.\+#!#{59}$/)
  expect(rows[15]).toMatch(/^ +1920 {2}#{63}\.$/)
})

test('each kind of error has its own exit code, which the manual lists', () => {
  const manual = readFileSync(new URL('../../docs/cli.md', import.meta.url), 'utf8')
  const entries = Object.entries(EXIT_CODES)
  expect(new Set(entries.map(([, [status]]) => status)).size).toBe(entries.length)
  for (const [code, [status]] of entries) expect(manual).toMatch(new RegExp(`\\| ${status} +\\| \`${code}\``))
})
