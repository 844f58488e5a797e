// Records the life of a small store and a small volume of format 1, as the writes between its syncs.
//
//   node test/crash/store/format-1/make.js <the dist folder of a release that writes format 1>
//
// A recording has three stages: a closed file, an open and a commit, and a last commit without its sync. Each has
// the length of the file, the blocks that changed, and the data as the campaign's reference model writes it.
import { writeFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { gzipSync } from 'node:zlib'

const load = (path) => import(pathToFileURL(resolve(process.argv[2], path)).href)
const { openStore, openVolume } = await load('index.js')
const { simulate } = await load('crash/index.js')

const BLOCK_BYTES = 512
const ITEM_BYTES = 5000
const ITEMS = 6
const key = Buffer.alloc(32, 'a')
const marked = (name) => `~plain~${name}`

async function record(kind) {
  const medium = simulate()
  const open = () =>
    kind === 'store'
      ? openStore(medium, { key, valueEncoding: 'binary' })
      : openVolume(medium, { key, size: 1 + ITEMS * ITEM_BYTES })
  const [data, snapshots, stages] = [{}, {}, []]
  let before = Buffer.alloc(0)
  let version = 100
  let handle = await open()

  function put(item, length) {
    const value = Buffer.alloc(kind === 'store' ? length : ITEM_BYTES, marked(`${++version};`))
    if (kind === 'store') handle.put(marked(item), value)
    else handle.write(1 + item * ITEM_BYTES, value)
    data[`/${item}`] = `${version}:${value.length}`
  }

  function endStage() {
    const bytes = Buffer.from(medium.load(0, medium.size))
    before = Buffer.concat([before], bytes.length)
    const writes = []
    for (let at = 0; at < bytes.length; at += BLOCK_BYTES) {
      const block = bytes.subarray(at, at + BLOCK_BYTES)
      if (block.equals(before.subarray(at, at + BLOCK_BYTES))) continue
      if (writes.at(-1)?.[1] === at) writes.at(-1)[1] += BLOCK_BYTES
      else writes.push([at, at + BLOCK_BYTES])
    }
    const encoded = writes.map(([from, to]) => [from, bytes.toString('base64', from, to)])
    stages.push(structuredClone({ size: bytes.length, writes: encoded, data, snapshots }))
    before = bytes
  }

  handle.transaction(() =>
    (kind === 'store' ? [0, 1, 2, 3, 4, 5, 6, 7] : [0, 1, 2, 3, 4]).forEach((item) => put(item, 1500)),
  )
  handle.snapshots.create(marked('old'))
  snapshots.old = { ...data }
  await handle.close()
  endStage()
  handle = await open()
  // The second of these commits frees the pages of the first, which a recovery must not take before it is durable.
  const putAgain = () =>
    kind === 'store' ? handle.transaction(() => [0, 2, 4, 6].forEach((item) => put(item, 1400))) : put(2)
  putAgain()
  endStage()
  putAgain()
  endStage()
  writeFileSync(new URL(`${kind}.json.gz`, import.meta.url), gzipSync(JSON.stringify(stages)))
}

await record('store')
await record('volume')
