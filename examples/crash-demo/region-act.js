// One act: a writer is killed in a region of one mode, and the region is inspected, recovered and checked.
import { execFileSync } from 'node:child_process'
import { createHash, randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { createRequire } from 'node:module'
import { basename, dirname, join } from 'node:path'
import { openRegion } from 'pageseal'
import { CHUNK_BYTES, findSamples } from './source.js'
import { runAndKill } from './writers.js'

const MAX_KILLS = 8
/** Even a tiny file gets a region larger than the writer's plaintext, so that pages keep moving. */
const MIN_CHUNKS = 8
const WRITER = new URL('region-writer.js', import.meta.url)
const TITLES = {
  'in-place': 'In-place region: pages are decrypted where they lie',
  sealed: 'Sealed region: plaintext never reaches the medium',
}

const require = createRequire(import.meta.url)
const command = join(dirname(require.resolve('pageseal/package.json')), require('pageseal/package.json').bin.pageseal)
const say = (text) => console.log(text.replace(/^(?=.)/gm, '  '))

function inspect(path, ...flags) {
  const options = { cwd: dirname(path), encoding: 'utf8' }
  return execFileSync(process.execPath, [command, 'inspect', basename(path), ...flags], options)
}

/** Returns what went wrong, which should be nothing. */
export async function regionAct({ mode, source, folder, medium }) {
  console.log(`\n== ${TITLES[mode]} ==\n`)
  const path = join(folder, `${mode}.pgs`)
  const key = randomBytes(32)
  const size = Math.max(MIN_CHUNKS, Math.ceil(source.sizeBytes / CHUNK_BYTES)) * CHUNK_BYTES
  await (await openRegion(path, { key, medium, mode, size })).close()
  // What an empty region has in common with the file, such as the start of a LUKS2 header, is no leak.
  const samples = new Set(source.samples)
  for (const sample of await findSamples(path, samples)) samples.delete(sample)

  say('A child process stores the file, persists it, and keeps reading and rewriting it.')
  await killInFlight({ path, key, medium }, source.path)
  say(`\n$ pageseal inspect ${basename(path)}\n${inspect(path).replace(/^(?=.)/gm, '| ')}`)
  const exposed = (await findSamples(path, samples)).size

  const region = await openRegion(path, { key, medium })
  const { crashed, replayed, sealedPages } = region.recovery
  const { sha256, restIsZero } = digest(region, source.sizeBytes)
  await region.close()
  const left = (await findSamples(path, samples)).size
  fs.rmSync(path)

  const replays = replayed.map(({ operation, pages }) => `the ${operation} of ${pages.length} pages`)
  say(`Recovery replayed ${replays.join(' and ') || 'nothing'}, and encrypted ${sealedPages} plaintext pages.`)
  if (samples.size === 0) say('The file has nothing distinctive to search the raw bytes for.')
  else say(`Of ${samples.size} samples of the file, the raw bytes held ${exposed} after the kill and ${left} now.`)
  say(`SHA-256 before  ${source.sha256}`)
  say(`SHA-256 after   ${sha256}  ${sha256 === source.sha256 ? 'match' : 'MISMATCH'}`)
  return [
    !crashed && 'did not notice the crash',
    sha256 !== source.sha256 && 'lost data',
    !restIsZero && 'changed bytes past the end of the file',
    (left > 0 || (mode === 'sealed' && exposed > 0)) && 'leaked plaintext',
  ].flatMap((failure) => (failure ? [`the ${mode} region ${failure}`] : []))
}

/** Only the first writer stores the file, so a later one cannot cover up what an earlier kill damaged. */
async function killInFlight(job, sourcePath) {
  for (let kill = 1; kill <= MAX_KILLS; kill++) {
    await runAndKill(WRITER, kill === 1 ? { ...job, sourcePath } : job)
    const { lanes } = JSON.parse(inspect(job.path, '--json'))
    if (lanes.some(({ status }) => status === 'in flight')) return say('SIGKILL caught it in mid-operation.')
    say(`SIGKILL found no operation in flight${kill < MAX_KILLS ? '; another child recovers and goes on.' : '.'}`)
  }
  say(`None of ${MAX_KILLS} kills did, so this run shows a recovery without a replay.`)
}

function digest(region, sizeBytes) {
  const hash = createHash('sha256')
  const buffer = Buffer.alloc(CHUNK_BYTES)
  const zeros = Buffer.alloc(CHUNK_BYTES)
  let restIsZero = true
  for (let offset = 0; offset < region.size; offset += CHUNK_BYTES) {
    region.readInto(offset, buffer)
    const used = Math.max(0, sizeBytes - offset)
    hash.update(buffer.subarray(0, used))
    restIsZero &&= buffer.subarray(used).equals(zeros.subarray(used))
  }
  return { sha256: hash.digest('hex'), restIsZero }
}
