// The steps that are more than one synchronous call.
import { setImmediate } from 'node:timers/promises'
import { asBuffer } from '../../base/bytes.js'
import { environmentOf, randomBytes } from '../../scm/environment.js'
import { demandNoPlaintext } from '../audit.js'
import { demandContents, Driver } from './driver.js'
import { afterCheckpoint, afterEdits, KEPT_CHECKPOINTS, TICK_MS } from './model.js'
import type { Change, Edit, Step } from './script.js'
import { makeChange } from './subject.js'

/** After these fail, the script no longer knows which handle or secrets it has. */
const FINAL: readonly Step['kind'][] = ['reopen', 'add-key', 'change-key', 'remove-key', 'rotate']

/** A step that a fault stops must leave the handle as it was, or else end it. */
export async function runSteps(driver: Driver, steps: readonly Step[]): Promise<void> {
  for (const step of steps) {
    try {
      await runStep(driver, step)
    } catch (error) {
      if (FINAL.includes(step.kind)) throw error
      driver.rethrowUnlessFault(error)
      await demandContents(driver.subject!, driver.contents, 'After a failed call the handle')
      driver.shared.reach('went on after a fault')
    }
  }
}

async function runStep(driver: Driver, step: Step): Promise<void> {
  const subject = driver.subject!
  switch (step.kind) {
    case 'flush':
      return driver.flush()
    case 'tick':
      return tick(driver)
    case 'overtake':
      return overtake(driver, step)
    case 'reopen':
      await driver.close()
      await driver.open(driver.contents)
      return
    case 'checkpoints':
      return startCheckpoints(driver)
    case 'fill-disk':
      return driver.fillDisk()
    case 'free-disk':
      return driver.freeDisk()
    case 'compact':
      return compact(driver, step.meanwhile)
    case 'backup':
      return backUp(driver, step.meanwhile)
    case 'merge':
      return merge(driver, step.edits)
    case 'add-key':
      return driver.keyring.add(subject.keys)
    case 'change-key':
      return driver.keyring.change(subject.keys)
    case 'remove-key':
      return driver.keyring.remove(subject.keys)
    case 'rotate': {
      const changes = [...step.meanwhile]
      return subject.keys.rotate({ onProgress: () => changes.splice(0, 2).forEach((next) => driver.change(next)) })
    }
    default:
      return driver.change(step)
  }
}

async function tick(driver: Driver): Promise<void> {
  const { faults } = driver.counts
  const shown = driver.propose(afterCheckpoint(driver.contents, driver.nowMs + TICK_MS))
  driver.medium.runTimers(TICK_MS)
  await setImmediate()
  shown()
  // This throws if an error in a timer has ended the handle.
  driver.subject!.stats()
  // A timer has no caller to report an error to, so it promises nothing once it has met a fault.
  if (driver.counts.faults === faults) driver.markDurable()
}

function startCheckpoints(driver: Driver): void {
  const withPolicy = { ...driver.contents, checkpoints: [] }
  driver.propose(withPolicy)
  const shown = driver.propose(afterCheckpoint(withPolicy, driver.nowMs))
  driver.subject!.snapshots.setCheckpoints({ intervalMs: TICK_MS, keepCount: KEPT_CHECKPOINTS })
  shown()
  driver.markDurable()
}

/** The microtask is queued from inside the sync, so it runs before the flush that waits for that sync goes on. */
async function overtake(driver: Driver, { sync, late, by }: Extract<Step, { kind: 'overtake' }>): Promise<void> {
  let overtaking: Promise<void> = Promise.resolve()
  const withdraw = driver.interceptSync(sync, (proceed) => {
    if (!late) proceed()
    overtaking = Promise.resolve().then(() => {
      driver.change(by)
      if (late) proceed()
      driver.shared.reach('background sync overtaken')
    })
    overtaking.catch(() => {})
  })
  try {
    await driver.flush()
  } finally {
    withdraw()
    await overtaking
  }
}

async function compact(driver: Driver, meanwhile: readonly Change[]): Promise<void> {
  const { size } = driver.medium
  const job = driver.subject!.compact()
  job.catch(() => {})
  try {
    // This immediate is queued before the compaction's own, so the changes come right after its first round.
    await setImmediate()
    for (const change of meanwhile) driver.change(change)
  } finally {
    await job
  }
  if (driver.medium.size < size) driver.shared.reach('file shrunk')
}

async function backUp(driver: Driver, meanwhile: readonly Change[]): Promise<void> {
  // The copy has this file's key, so its nonces must differ from run to run as this file's do.
  const seed = asBuffer(randomBytes(environmentOf(driver.medium), 6)).readUIntLE(0, 6)
  const copy = new Driver({ ...driver.shared, base: undefined }, driver.otherMedium(seed))
  const { contents } = driver
  const { key } = driver.keyring
  // A small backup never yields, so the changes are made inside the copy's first sync. By then the backup has chosen
  // the commit to copy, and has read none of its pages.
  copy.interceptSync(0, (proceed) => {
    proceed()
    for (const change of meanwhile) driver.change(change)
  })
  await driver.subject!.backup(copy.medium)
  demandNoPlaintext(copy.medium, 'in a backup')
  copy.demandFreshNonces()
  const subject = await copy.connect({ readOnly: true }, key)
  await demandContents(subject, contents, 'The backup')
  await subject.close()
}

async function merge(driver: Driver, edits: readonly Edit[]): Promise<void> {
  const { version } = driver
  const overlay = await driver.subject!.overlay({ path: driver.otherMedium(0) })
  makeChange(overlay, { kind: 'commit', edits }, version)
  const shown = driver.propose(afterEdits(driver.contents, edits, version))
  overlay.merge()
  shown()
  driver.markDurable()
  await overlay.close()
}
