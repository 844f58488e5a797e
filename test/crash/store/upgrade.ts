// Trials that start from a file of format 1. format-1/make.js says what the recordings hold.
import { readFileSync } from 'node:fs'
import { gunzipSync } from 'node:zlib'
import { Driver } from '../../../src/campaign/store/driver.js'
import { digestOf, emptyContents } from '../../../src/campaign/store/model.js'
import { recoverSubject } from '../../../src/campaign/store/recover.js'
import { createShared, recoverAndContinue, runWorkload } from '../../../src/campaign/store/trial.js'

function write(medium, { size, writes }) {
  if (medium.size !== size) medium.resize(size)
  for (const [offset, text] of writes) medium.stream(offset, Buffer.from(text, 'base64'))
}

/**
 * `state` is how the file was left: `closed`, `crashed` after its last sync, or `killed` before that sync, so that its
 * last commit is visible and not durable. With `failed` that sync has failed, so no later one covers the commit.
 */
export function upgradeTrial(state, script, search, reach = () => {}) {
  const stages = JSON.parse(gunzipSync(readFileSync(new URL(`format-1/${script.subject}.json.gz`, import.meta.url))))
  const durable = stages.slice(0, { closed: 1, killed: 2, failed: 2, crashed: 3 }[state])
  const trying = ({ data, snapshots }) => `trying ${digestOf({ ...emptyContents(script), data, snapshots })}`
  const firstMarks = [trying(durable.at(-1)), 'durable 0 0', ...(state === 'closed' ? ['closed'] : [])]
  const shared = createShared(script, search, reach)

  function leaveLastCommit(medium, driver) {
    driver.mark(trying(stages[2]))
    write(driver.medium, stages[2])
    if (state !== 'failed') return
    medium.fail({ on: 'sync' })
    try {
      medium.fence()
    } catch (error) {
      if (!/simulated/.test(error.message)) throw error
    }
  }

  const options = {
    ...search,
    setup: (medium) => durable.forEach((stage) => write(medium, stage)),
    workload(medium, mark) {
      const driver = new Driver(shared, medium, firstMarks, mark)
      if (durable.length === 2) leaveLastCommit(medium, driver)
      return runWorkload(driver, () => recoverSubject(driver))
    },
    check: (medium, marks, mark) => recoverAndContinue(new Driver(shared, medium, [...firstMarks, ...marks], mark)),
  }
  return { options }
}
