// Installs the peers, and builds SQLite once for each Node, since its addon is tied to one.
import { execFileSync, spawnSync } from 'node:child_process'
import { copyFileSync, existsSync, mkdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const here = dirname(fileURLToPath(import.meta.url))
const SQLITE = join(here, 'node_modules/better-sqlite3-multiple-ciphers')

export const WORK_FOLDER = join(here, '.work')

export const sqliteBinding = (version) => join(WORK_FOLDER, `sqlite-node-${parseInt(version)}.node`)

const run = (command, args, cwd) => execFileSync(command, args, { cwd, stdio: ['ignore', 'ignore', 'inherit'] })

/** Returns the path of each Node to measure, by major version. */
export function setUp() {
  if (spawnSync('fio', ['--version']).status !== 0) throw new Error('The benchmarks need fio: apt-get install fio')
  if (!existsSync(SQLITE)) run('npm', ['ci', '--ignore-scripts'], here)
  const nodes = { 24: join(here, 'node_modules/node-24/bin/node'), [parseInt(process.versions.node)]: process.execPath }
  mkdirSync(WORK_FOLDER, { recursive: true })
  for (const [major, node] of Object.entries(nodes)) {
    if (!existsSync(node)) delete nodes[major]
    if (!existsSync(node) || existsSync(sqliteBinding(major))) continue
    console.error(`Compiling SQLite for Node ${major}; this takes a few minutes`)
    const gyp = process.env.npm_config_node_gyp
    if (gyp === undefined) throw new Error('Run this with "npm run bench"')
    const headers = dirname(dirname(node))
    const env = { ...process.env, npm_config_nodedir: headers }
    execFileSync(node, [gyp, 'rebuild', '--release', '--silent', `--nodedir=${headers}`], {
      cwd: SQLITE,
      env,
      stdio: 'ignore',
    })
    copyFileSync(join(SQLITE, 'build/Release/better_sqlite3.node'), sqliteBinding(major))
  }
  return nodes
}
