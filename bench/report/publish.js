// Writes one suite's results into the docs. A block stands between `<!-- its name -->` and the next `<!-- end -->`.
import { readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { format, resolveConfig } from 'prettier'
import { describeRun } from './machine.js'
import { regionChart } from './region-chart.js'
import { sharingRates } from './sharing-table.js'
import { loadCosts, pmemCosts, putCosts, storeRates, storeRatios } from './store-tables.js'
import { levelCosts, rangeCosts, regionRates, scaleCosts } from './tables.js'

const PAGE = 'docs/performance.md'

/** The blocks of each suite. */
const BLOCKS = {
  store: [
    { page: PAGE, name: 'store', render: storeRates },
    { page: PAGE, name: 'load', render: loadCosts },
    { page: PAGE, name: 'put', render: putCosts },
    { page: PAGE, name: 'pmem', render: pmemCosts },
    { page: 'README.md', name: 'speed', render: storeRatios },
  ],
  scale: [
    { page: PAGE, name: 'scale', render: scaleCosts },
    { page: PAGE, name: 'ranges', render: rangeCosts },
    { page: PAGE, name: 'level', render: levelCosts },
  ],
  sharing: [{ page: PAGE, name: 'sharing', render: sharingRates }],
  region: [{ page: PAGE, name: 'region', render: regionRates }],
}

const inRepository = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

async function replaceBlock(page, name, text) {
  const path = inRepository(page)
  const before = readFileSync(path, 'utf8')
  const place = new RegExp(`(<!-- ${name} -->)[^]*?(<!-- end -->)`)
  if (!place.test(before)) throw new Error(`${page} has no place for "${name}"`)
  const after = before.replace(place, (_, start, end) => `${start}\n\n${text}\n\n${end}`)
  writeFileSync(path, await format(after, { ...(await resolveConfig(path)), filepath: path }))
}

export async function print(suite, results) {
  for (const { render } of BLOCKS[suite]) console.log(await format(render(results), { parser: 'markdown' }))
}

export async function publish(suite, results) {
  for (const { page, name, render } of BLOCKS[suite]) await replaceBlock(page, name, render(results))
  // Suites can be published at different times, so each names its own machine.
  await replaceBlock(PAGE, `${suite} machine`, describeRun(suite))
  if (suite === 'region') writeFileSync(inRepository('docs/charts/region.svg'), regionChart(results))
  console.log(`Published the ${suite} suite`)
}
