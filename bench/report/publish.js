import { execFileSync } from 'node:child_process'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { cpus, release, totalmem } from 'node:os'
import { fileURLToPath } from 'node:url'
import { format, resolveConfig } from 'prettier'
import { regionChart, storeChart } from './charts.js'
import { regionRates, regionTargets, scale, storeRates, storeTargets } from './tables.js'

const inRepository = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

/** By the name of its place in the page: the suite that a block shows, and how. */
const BLOCKS = {
  'region targets': ['region', regionTargets],
  'region rates': ['region', regionRates],
  'store targets': ['store', storeTargets],
  'store rates': ['store', storeRates],
  scale: ['scale', scale],
}

function render(all) {
  return Object.entries(BLOCKS).flatMap(([name, [suite, table]]) => {
    const byNode = Object.entries(all).flatMap(([major, results]) =>
      suite in results ? [[major, results[suite]]] : [],
    )
    return byNode.length === 0 ? [] : [[name, table(Object.fromEntries(byNode))]]
  })
}

function describeMachine() {
  const version = (name) =>
    `${name} ${JSON.parse(readFileSync(inRepository(`bench/node_modules/${name}/package.json`))).version}`
  const peers = ['lmdb', 'better-sqlite3-multiple-ciphers', 'classic-level'].map(version)
  const fio = execFileSync('fio', ['--version'], { encoding: 'utf8' }).trim().replace('-', ' ')
  const hardware = `${cpus().length} cores of ${cpus()[0].model.trim()}, ${Math.round(totalmem() / 2 ** 30)} GiB, Linux ${parseFloat(release())}`
  return `Measured on ${hardware}, against ${peers.join(', ')} and ${fio}.`
}

export function print(all) {
  for (const [, text] of render(all)) console.log(`${text}\n`)
}

/** Replaces what stands between each pair of markers in docs/performance.md. */
export async function publish(all) {
  const path = inRepository('docs/performance.md')
  let page = readFileSync(path, 'utf8')
  for (const [name, text] of [...render(all), ['machine', describeMachine()]]) {
    const place = new RegExp(`(<!-- ${name} -->)[^]*?(<!-- end -->)`)
    if (!place.test(page)) throw new Error(`docs/performance.md has no place for "${name}"`)
    page = page.replace(place, (_, start, end) => `${start}\n\n${text}\n\n${end}`)
  }
  writeFileSync(path, await format(page, { ...(await resolveConfig(path)), filepath: path }))

  mkdirSync(inRepository('docs/charts'), { recursive: true })
  for (const [major, { region, store }] of Object.entries(all)) {
    const [[keyCount, results]] = Object.entries(store)
    writeFileSync(inRepository(`docs/charts/region-node-${major}.svg`), regionChart(region, major))
    writeFileSync(inRepository(`docs/charts/store-node-${major}.svg`), storeChart(results, keyCount, major))
  }
  console.log('Wrote docs/performance.md and docs/charts')
}
