// Compiles programs against the built declarations, as a user's compiler does.
import { spawnSync } from 'node:child_process'
import { join, resolve } from 'node:path'
import { expect, test } from 'vitest'

const root = resolve(import.meta.dirname, '../..')
const OPTIONS = '--ignoreConfig --noEmit --strict --module nodenext --target es2022 --types node --skipLibCheck false'

test.each([
  ['es2022', ['released-types.ts', 'encoding-types.ts']],
  ['esnext', ['released-types.ts', 'iterator-types.ts']],
])('with the lib %s, %j compile but for the lines that must not', (lib, files) => {
  const args = [join(root, 'node_modules/typescript/bin/tsc'), ...OPTIONS.split(' '), '--lib', lib, ...files]
  const cwd = join(root, 'test/package/consumer')
  const { status, stdout } = spawnSync(process.execPath, args, { cwd, encoding: 'utf8' })
  expect({ status, stdout }).toEqual({ status: 0, stdout: '' })
})
