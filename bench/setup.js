// Installs the peers, and compiles SQLite for the running Node, since its addon is tied to one major version.
import { execFileSync } from 'node:child_process'
import { copyFileSync, existsSync, mkdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const here = dirname(fileURLToPath(import.meta.url))
const SQLITE = join(here, 'node_modules/better-sqlite3-multiple-ciphers')

export const NODE_MAJOR = parseInt(process.versions.node)
export const WORK_FOLDER = join(here, '.work')
export const SQLITE_BINDING = join(WORK_FOLDER, `sqlite-node-${NODE_MAJOR}.node`)

const stdio = ['ignore', 'ignore', 'inherit']

export function installPeers() {
  if (!existsSync(SQLITE)) execFileSync('npm', ['ci', '--ignore-scripts'], { cwd: here, stdio })
  if (existsSync(SQLITE_BINDING)) return
  const gyp = process.env.npm_config_node_gyp
  if (gyp === undefined) throw new Error('Run this with "npm run bench"')
  console.error(`Compiling SQLite for Node ${NODE_MAJOR}; this takes a few minutes`)
  const headers = dirname(dirname(process.execPath))
  execFileSync(process.execPath, [gyp, 'rebuild', '--release', '--silent', `--nodedir=${headers}`], {
    cwd: SQLITE,
    env: { ...process.env, npm_config_nodedir: headers },
    stdio: 'ignore',
  })
  mkdirSync(WORK_FOLDER, { recursive: true })
  copyFileSync(join(SQLITE, 'build/Release/better_sqlite3.node'), SQLITE_BINDING)
}
