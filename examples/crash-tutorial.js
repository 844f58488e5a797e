// Finds a missing fence in a few lines of persistent-memory code.
//
//   node examples/crash-tutorial.js [report.html]
import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { explore, renderReport } from 'pageseal/crash'

// A list that only grows: a count, and the entries on another cache line.
const COUNT = 0
const ENTRIES = 64
const VALUES = [11n, 22n, 33n]

// Step 1: the code under test. It flushes all that it writes, and no test that only kills the process can fault it.
function appendCarelessly(medium, value) {
  const count = medium.loadWord(COUNT)
  const slot = ENTRIES + 8 * Number(count)
  medium.storeWord(slot, value)
  medium.storeWord(COUNT, count + 1n)
  medium.flush(slot, 8)
  medium.flush(COUNT, 8)
  medium.fence()
}

// Step 2: say what the code does, and what must hold after any crash. A mark notes a promise: this append returned.
function crashTest(append) {
  return explore({
    model: 'pmem',
    size: 4096,
    workload(medium, mark) {
      for (const value of VALUES) {
        append(medium, value)
        mark(`appended ${value}`)
      }
    },
    check(medium, marks) {
      const count = Number(medium.loadWord(COUNT))
      assert(count >= marks.length, 'an append that returned is gone')
      for (let index = 0; index < count; index++) {
        assert(medium.loadWord(ENTRIES + 8 * index) === VALUES[index], `entry ${index} is counted but is not there`)
      }
    },
  })
}

// Step 3: read the trace. The cache may write the count back before the entry, without being asked to.
const careless = await crashTest(appendCarelessly)
console.log(careless.failure.message)
if (process.argv[2]) {
  const areas = [
    { name: 'count', offset: COUNT, length: 8 },
    { name: 'entries', offset: ENTRIES, length: 8 * VALUES.length },
  ]
  writeFileSync(process.argv[2], renderReport(careless, { title: 'A careless append', areas }))
}

// Step 4: make the entry durable before the count refers to it.
function appendSafely(medium, value) {
  const count = medium.loadWord(COUNT)
  const slot = ENTRIES + 8 * Number(count)
  medium.storeWord(slot, value)
  medium.flush(slot, 8)
  medium.fence()
  medium.storeWord(COUNT, count + 1n)
  medium.flush(COUNT, 8)
  medium.fence()
}

const safe = await crashTest(appendSafely)
if (safe.failure) throw safe.failure
console.log(`\nCorrected: ${safe.states} images pass (${safe.exhaustive ? 'all that are possible' : 'a sample'}).`)
