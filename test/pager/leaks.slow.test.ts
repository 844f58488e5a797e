import { test } from 'vitest'
import { expectNoLeak } from '../support/leaks.js'

test.runIf(process.platform === 'linux')('100 opens and closes leak no descriptor, mapping or memory', () =>
  expectNoLeak(100),
)
