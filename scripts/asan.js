// Runs the tests that reach the addon under AddressSanitizer and UBSan. The instrumented addon is built in a scratch
// copy, so it can never be packed or measured. Arguments replace the list of tests.
import { execFileSync, spawnSync } from 'node:child_process'
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const TESTS = ['test/native', 'test/scm', 'test/cipher', 'arguments.test']
const FLAGS = '-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all -fno-omit-frame-pointer -g'

const root = fileURLToPath(new URL('..', import.meta.url))
const scratch = mkdtempSync(join(tmpdir(), 'pageseal-asan-'))

function node(args, env) {
  const { status } = spawnSync(process.execPath, args, {
    cwd: scratch,
    stdio: 'inherit',
    env: { ...process.env, ...env },
  })
  if (status !== 0) throw new Error(`node ${args.join(' ')} failed`)
}

try {
  for (const name of ['dist', 'native', 'src', 'test', 'package.json', 'tsconfig.json', 'vitest.config.js']) {
    cpSync(join(root, name), join(scratch, name), { recursive: true })
  }
  symlinkSync(join(root, 'node_modules'), join(scratch, 'node_modules'))
  node(['native/build.js', '--force'], { CC: 'gcc', CXX: 'g++', CFLAGS: FLAGS, LDFLAGS: FLAGS })

  const binary = readFileSync(join(scratch, `native/prebuilds/${process.platform}-${process.arch}/pageseal.node`))
  if (!binary.includes('__asan_report')) throw new Error('The addon was built without the sanitizer')
  const sanitized = {
    LD_PRELOAD: execFileSync('gcc', ['-print-file-name=libasan.so'], { encoding: 'utf8' }).trim(),
    // Node frees little at exit, SIGBUS is the addon's to handle, and a refused allocation is a case that we test.
    ASAN_OPTIONS: 'detect_leaks=0:handle_sigbus=0:allocator_may_return_null=1:malloc_context_size=5',
    UBSAN_OPTIONS: 'print_stacktrace=1',
  }
  // Without the addon the tests would pass on the portable engine.
  node(['--eval', "process.exitCode = require('./dist/base/addon.js').addon?.cipher ? 0 : 1"], sanitized)
  const tests = process.argv.length > 2 ? process.argv.slice(2) : TESTS
  node(['node_modules/vitest/vitest.mjs', 'run', '--project', 'quick', '--project', 'slow', ...tests], sanitized)
} catch (error) {
  console.error(error.message)
  process.exitCode = 1
} finally {
  rmSync(scratch, { recursive: true, force: true })
}
