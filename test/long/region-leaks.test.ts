import { test } from 'vitest'
import { expectNoLeak } from '../support/leaks.js'

test.runIf(process.platform === 'linux')('1,000 opens and closes leak no descriptor, mapping or memory', () =>
  expectNoLeak(1000),
)
