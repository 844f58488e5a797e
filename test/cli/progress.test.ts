import { expect, onTestFinished, test, vi } from 'vitest'
import { withProgress } from '../../src/cli/output/progress.js'

test.each([
  [true, 200, '\r\x1b[KImporting [#####...............] 25% 7 values, 2s'],
  [true, undefined, '\r\x1b[KImporting 7 values, 2s'],
  [false, 200, undefined],
])('progress with a terminal: %s, and a total of %s', async (isTTY, total, expected) => {
  const written = []
  vi.useFakeTimers()
  vi.stubEnv('TERM', 'xterm')
  const stderr = vi.spyOn(process, 'stderr', 'get').mockReturnValue({ isTTY, write: (text) => written.push(text) })
  onTestFinished(() => {
    stderr.mockRestore()
    vi.unstubAllEnvs()
    vi.useRealTimers()
  })
  await withProgress('Importing', async (advance) => {
    advance(50, total, '7 values')
    vi.advanceTimersByTime(2000)
  })
  expect(written.at(-2)).toBe(expected)
  expect(written.at(-1)).toBe(isTTY ? '\r\x1b[K' : undefined)
})
