// npm run bench [-- --only region,store,scale] [--node 20] [--quick] [--engines PATTERN]
//
// Each suite runs in a fresh process under each Node. A full run rewrites the tables and charts of
// docs/performance.md; a part of one reuses the other parts' last results. --quick and --engines only print.
import { execFileSync } from 'node:child_process'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { setUp, WORK_FOLDER } from './setup.js'

const SUITES = { region: './region/suite.js', store: './store/suite.js', scale: './store/scale.js' }

const text = { type: 'string' }
const { values: flags } = parseArgs({
  options: { only: text, node: text, engines: text, quick: { type: 'boolean' }, suite: text },
})
const trial = flags.quick || flags.engines !== undefined
const resultPath = (suite, major) => join(WORK_FOLDER, `${trial ? 'trial-' : ''}${suite}-${major}.json`)
process.on('SIGINT', () => process.exit(130))

if (flags.suite !== undefined) {
  const results = await (await import(SUITES[flags.suite])).run(flags)
  writeFileSync(resultPath(flags.suite, parseInt(process.versions.node)), JSON.stringify(results))
} else {
  const suites = flags.only?.split(',').filter(Boolean) ?? Object.keys(SUITES)
  for (const suite of suites) if (!(suite in SUITES)) throw new Error(`There is no suite ${suite}`)
  const nodes = setUp()
  const all = {}
  for (const [major, node] of Object.entries(nodes)) {
    all[major] = {}
    for (const suite of Object.keys(SUITES)) {
      const wanted = suites.includes(suite) && (flags.node ?? major) === major
      if (wanted)
        execFileSync(node, [fileURLToPath(import.meta.url), ...process.argv.slice(2), '--suite', suite], {
          stdio: 'inherit',
        })
      if (wanted || (!trial && existsSync(resultPath(suite, major))))
        all[major][suite] = JSON.parse(readFileSync(resultPath(suite, major)))
    }
  }
  const { publish, print } = await import('./report/publish.js')
  const complete = Object.values(all).every((results) => Object.keys(SUITES).every((suite) => suite in results))
  if (complete && !trial) await publish(all)
  else print(all)
}
