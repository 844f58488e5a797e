// Builds the addon into native/prebuilds, unless one that loads is there already (`--force` builds anyway).
// It is also the package's install script, and never fails: without the addon the portable engine serves.
import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const folder = dirname(fileURLToPath(import.meta.url))
const output = join(folder, 'prebuilds', `${process.platform}-${process.arch}`, 'pageseal.node')

function loads() {
  try {
    return Boolean(createRequire(import.meta.url)(output))
  } catch {
    return false
  }
}

function build() {
  // Headers beside the running Node save node-gyp a download.
  const prefix = dirname(dirname(process.execPath))
  const headers = existsSync(join(prefix, 'include/node/node_api.h')) ? [`--nodedir=${prefix}`] : []
  const bundled =
    process.env.npm_config_node_gyp ?? join(prefix, 'lib/node_modules/npm/node_modules/node-gyp/bin/node-gyp.js')
  const [command, ...start] = existsSync(bundled) ? [process.execPath, bundled] : ['node-gyp']
  const result = spawnSync(command, [...start, 'rebuild', ...headers], { cwd: folder, encoding: 'utf8' })
  try {
    if (result.status !== 0) {
      rmSync(output, { force: true })
      throw result.error ?? new Error(result.stderr)
    }
    mkdirSync(dirname(output), { recursive: true })
    renameSync(join(folder, 'build/Release/pageseal.node'), output)
  } finally {
    rmSync(join(folder, 'build'), { recursive: true, force: true })
  }
}

try {
  if (process.platform === 'linux' && (process.argv.includes('--force') || !loads())) build()
} catch (error) {
  console.error(error.message)
  console.error('pageseal: the addon did not build, so the slower portable engine will be used.')
}
