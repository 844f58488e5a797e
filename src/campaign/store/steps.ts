// The steps that are more than one synchronous call.
import { setImmediate } from 'node:timers/promises'
import { asBuffer } from '../../base/bytes.js'
import { environmentOf, randomBytes } from '../../scm/environment.js'
import { demand, demandNoPlaintext } from '../audit.js'
import { commitOf, deletesOf, puts } from './draw.js'
import { demandContents, Driver } from './driver.js'
import { countExpired, countLeaves } from './inspect.js'
import { afterCheckpoint, afterEdits, KEPT_CHECKPOINTS, TICK_MS } from './model.js'
import type { Change, Edit, Group, Step } from './script.js'
import { makeChange } from './subject.js'

/** After these fail, the script no longer knows which handle or secrets it has. */
const FINAL: readonly Step['kind'][] = ['reopen', 'add-key', 'change-key', 'remove-key', 'rotate']

/** `exhaust` has this collection to itself, and puts this many values with each commit. */
const FILLER = 'filler'
const FILLER_PUTS = 4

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
    case 'busy':
      return keepBusy(driver, step.by)
    case 'group':
      return commitGroup(driver, step)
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
    case 'exhaust':
      return exhaust(driver, step.length)
    case 'compact':
      return compact(driver, step.meanwhile)
    case 'repack':
      return repack(driver, step.meanwhile)
    case 'purge':
      return purge(driver, step)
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
    case 'rotate':
      return rotate(driver, step.meanwhile)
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

/** The timer only queues its sync, so the commit has to make the earlier ones durable itself. */
function keepBusy(driver: Driver, commit: Change): void {
  const { durableMark } = driver
  driver.medium.runTimers(TICK_MS)
  driver.change(commit)
  driver.mark(durableMark)
}

function startCheckpoints(driver: Driver): void {
  const withPolicy = { ...driver.contents, checkpoints: [] }
  driver.propose(withPolicy)
  const shown = driver.propose(afterCheckpoint(withPolicy, driver.nowMs))
  driver.subject!.snapshots.setCheckpoints({ intervalMs: TICK_MS, keepCount: KEPT_CHECKPOINTS })
  shown()
  driver.markDurable()
}

async function commitGroup(driver: Driver, { commits }: Group): Promise<void> {
  const { counts } = driver
  const calls = commits.map((edits) => driver.commitAsync(edits))
  const { syncs } = counts
  for (const result of await Promise.allSettled(calls)) if (result.status === 'rejected') throw result.reason
  if (calls.length > 1 && counts.syncs === syncs + 1) driver.shared.reach('group: one sync for all')
}

/** The microtask is queued from inside the sync, so it runs before whatever waits for that sync goes on. */
async function overtake(driver: Driver, { group, late, by }: Extract<Step, { kind: 'overtake' }>): Promise<void> {
  let overtaking: Promise<void> = Promise.resolve()
  // This makes the group's commits. Their sync begins in a later microtask.
  const waiting = group === undefined ? driver.flush() : commitGroup(driver, group)
  const withdraw = driver.interceptSync(0, (proceed) => {
    if (!late) proceed()
    overtaking = Promise.resolve().then(async () => {
      const joined = by.kind === 'group' ? commitGroup(driver, by) : driver.change(by)
      if (late) proceed()
      await joined
      driver.shared.reach(`${group === undefined ? 'flush' : 'group'}: overtaken by a ${by.kind}`)
    })
    overtaking.catch(() => {})
  })
  try {
    await waiting
  } finally {
    withdraw()
    await overtaking
  }
}

/** Deleting must work on a full disk and must make room, unless some other fault has been injected. */
async function exhaust(driver: Driver, length: number): Promise<void> {
  const { counts, shared } = driver
  const isAccepted = (edits: readonly Edit[]): boolean => {
    try {
      driver.change(commitOf(...edits))
      return true
    } catch (error) {
      driver.rethrowUnlessFault(error)
      if (counts.faults > counts.refusals) throw error
      return false
    }
  }
  const batches: Edit[][] = []
  do batches.push(puts(FILLER, FILLER_PUTS, length, batches.length * FILLER_PUTS))
  while (isAccepted(batches.at(-1)!))
  await demandContents(driver.subject!, driver.contents, 'On a full disk the handle')
  for (const batch of batches) demand(isAccepted(deletesOf(batch)), 'A full disk refused a deletion')
  if (batches.length === 1) return
  demand(isAccepted(batches[0].slice(0, 1)), 'Deleting made no room on a full disk')
  shared.reach('full disk: deleting made room')
}

async function rotate(driver: Driver, meanwhile: readonly Change[]): Promise<void> {
  const { medium, shared } = driver
  const subject = driver.subject!
  const changes = [...meanwhile]
  if (subject.stats().dirtyPages > 0) shared.reach('rotation: commits in the log')
  shared.oldKey.remember(medium)
  await subject.keys.rotate({ onProgress: () => changes.splice(0, 2).forEach((next) => driver.change(next)) })
  shared.oldKey.audit(medium)
}

async function repack(driver: Driver, meanwhile: readonly Change[]): Promise<void> {
  const leaves = await countLeaves(driver)
  await compact(driver, meanwhile, true)
  if ((await countLeaves(driver)) < leaves) driver.shared.reach('leaves repacked')
}

async function purge(driver: Driver, { by, steps }: Extract<Step, { kind: 'purge' }>): Promise<void> {
  const { counts, shared } = driver
  const [expired, { refusals }] = [await countExpired(driver), counts]
  await runSteps(driver, steps)
  // Purging is no commit, so it shows on the medium only with the next root.
  driver.change({ kind: 'lock' })
  if ((await countExpired(driver)) >= expired) return
  shared.reach(`purged by ${by}`)
  if (counts.refusals > refusals) shared.reach(`full disk: purged by ${by}`)
}

async function compact(driver: Driver, meanwhile: readonly Change[], repack?: true): Promise<void> {
  const { size } = driver.medium
  const job = driver.subject!.compact({ repack })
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
