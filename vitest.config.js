import { defineConfig } from 'vitest/config'

const project = (name, include, exclude, testTimeout) => ({
  test: { name, include, exclude, testTimeout, hookTimeout: testTimeout },
})

/** Tests that start many processes or check many crash images. */
const slow = 'test/**/*.slow.test.ts'
const interop = ['test/interop/**/*.test.ts', 'test/adapters/level-conformance.test.ts']

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      project('quick', ['test/**/*.test.ts'], [slow, ...interop, 'test/long/**', 'test/package/**'], 120_000),
      project('slow', [slow], [], 300_000),
      project('interop', interop, [], 300_000),
      project('package', ['test/package/**/*.test.ts'], [], 600_000),
      project('long', ['test/long/**/*.test.ts'], [], 10_800_000),
    ],
  },
})
