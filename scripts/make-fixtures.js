// node scripts/make-fixtures.js [CHECKOUT]
//
// Writes the files that test/fixtures/format-N lacks, with this checkout's build or that of an earlier release. It
// never replaces one: released files stay as they are.
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { gzipSync } from 'node:zlib'
import { passphrase } from '../test/format/contents.js'
import { busy } from './fixtures/busy.js'
import { regions, storeAndVolume } from './fixtures/closed.js'
import { kindsOfKey } from './fixtures/keys.js'
import { unfinishedMerges } from './fixtures/merges.js'

const here = fileURLToPath(new URL('..', import.meta.url))
const load = (path) => import(pathToFileURL(resolve(process.argv[2] ?? here, 'dist', path)))
const pageseal = await load('index.js')
const { FORMAT_VERSION } = await load('scm/superblock.js')

/** The files of a group belong together, so it is written only if its first is missing. Regions have format 1 alone. */
const groups = {
  store: storeAndVolume,
  'store-busy': busy,
  ...(FORMAT_VERSION === 1 ? { sealed: regions } : { 'store-merging': unfinishedMerges, 'store-keys': kindsOfKey }),
}

const output = join(here, `test/fixtures/format-${FORMAT_VERSION}`)
mkdirSync(output, { recursive: true })
const folder = mkdtempSync(join(tmpdir(), 'pageseal-fixtures-'))
const pathOf = (name) => join(folder, name)
const save = (name, data) => writeFileSync(join(output, name), data, { flag: 'wx' })
const workshop = {
  options: { passphrase, kdf: { type: 'argon2id', memoryKiB: 64, iterations: 1, parallelism: 1 } },
  pathOf,
  keep: (name, as = name) => save(`${as}.pgs.gz`, gzipSync(readFileSync(pathOf(name)), { level: 9 })),
  keepFacts: (facts) => save('facts.json', `${JSON.stringify(facts, null, 2)}\n`),
}

for (const [first, write] of Object.entries(groups)) {
  if (!existsSync(join(output, `${first}.pgs.gz`))) await write(pageseal, workshop)
}
rmSync(folder, { recursive: true })
