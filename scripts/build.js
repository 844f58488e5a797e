// Brings a checkout up to date: dependencies, the addon and dist/. Each step is skipped when its output is current.
import { spawnSync } from 'node:child_process'
import { chmodSync, existsSync, readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))

const modified = (path) => (existsSync(path) ? statSync(path).mtimeMs : 0)
const filesIn = (folder, pattern) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name))
const isStale = (output, inputs) => inputs.some((input) => modified(input) > modified(output))

function run(command, ...args) {
  const shell = process.platform === 'win32' && command === 'npm'
  const { status } = spawnSync(command, args, { stdio: ['ignore', 2, 2], shell })
  if (status !== 0) process.exit(status ?? 1)
}

if (!process.argv.includes('--no-install') && isStale('node_modules/.package-lock.json', ['package-lock.json'])) {
  // `npm pack --dry-run` hands its flag down through the environment.
  run('npm', 'ci', '--ignore-scripts', '--include=dev', '--no-dry-run')
}

if (isStale(`native/prebuilds/${process.platform}-${process.arch}/pageseal.node`, filesIn('native', /\.(c|h|gyp)$/))) {
  run(process.execPath, 'native/build.js', '--force')
}

if (isStale('dist/index.js', ['tsconfig.json', ...filesIn('src', /\.ts$/)])) {
  run(process.execPath, 'node_modules/typescript/bin/tsc', '--noEmitOnError')
  for (const output of filesIn('dist', /\.(js|d\.ts)$/)) {
    if (!existsSync(output.replace('dist', 'src').replace(/\.(js|d\.ts)$/, '.ts'))) rmSync(output)
  }
  chmodSync('dist/cli/main.js', 0o755)
}
