import { setImmediate } from 'node:timers/promises'
import { demandNoPlaintext } from '../audit.js'
import { demandContents } from '../store/driver.js'
import { countExpired } from '../store/inspect.js'
import { afterEdits, TICK_MS } from '../store/model.js'
import type { Edit } from '../store/script.js'
import { makeEdits } from '../store/subject.js'
import type { Call, Step } from './script.js'
import type { Team } from './team.js'
import { unexpected, type Writer } from './writer.js'

/** Does the steps, closes all handles, and checks what they leave. */
export async function runToEnd(team: Team, steps: readonly Step[]): Promise<void> {
  const { driver } = team
  try {
    await team.admitReader()
    await runSteps(team, [...steps, { kind: 'close', by: 0 }, { kind: 'close', by: 1 }])
    const { reader } = team
    reader?.finishIterator()
    if (reader !== undefined) await demandContents(reader.subject, team.order.latest.contents, 'In the end the reader')
    await reader?.subject.close()
  } catch (error) {
    throw unexpected('A step', error)
  }
  demandNoPlaintext(driver.medium, 'after a close')
  driver.demandFreshNonces()
}

async function runSteps(team: Team, steps: readonly Step[]): Promise<void> {
  for (const step of steps) {
    await runStep(team, step)
    await team.clearUp()
  }
}

async function runStep(team: Team, step: Step): Promise<void> {
  switch (step.kind) {
    case 'kill':
      team.kill = step
      return
    case 'overtake':
      team.overtaking = step.change
      return
    case 'iterate':
      team.reader?.finishIterator()
      return team.reader?.startIterator()
    case 'tick':
      return tick(team)
    case 'purge':
      return purge(team)
    case 'open':
      return team.open(step.by)
    case 'close':
      return team.close(step.by)
    default: {
      const writer = await team.writerFor(step.by)
      team.activity = step.kind
      if (writer !== undefined) await runCall(team, writer, step)
    }
  }
}

async function runCall(team: Team, writer: Writer, call: Call): Promise<unknown> {
  const subject = writer.subject!
  const { keyring } = team.driver
  switch (call.kind) {
    case 'group':
      return commitGroup(team, writer, call.commits)
    case 'flush':
      if (await team.call(writer, () => subject.flush())) team.order.markDurable(writer.lastAttempt)
      return
    case 'verify':
      return team.call(writer, () => demandContents(subject, team.order.latest.contents, 'A writer'))
    case 'compact':
      return compact(team, writer, call.meanwhile)
    case 'add-key':
      return changeKeys(team, writer, () => keyring.add(subject.keys))
    case 'change-key':
      return changeKeys(team, writer, () => keyring.change(subject.keys))
    case 'remove-key':
      return changeKeys(team, writer, () => keyring.remove(subject.keys))
    default:
      return team.change(writer, call)
  }
}

/** A timer has no caller to report an error to, so it promises nothing once it has met a fault. */
async function tick(team: Team): Promise<void> {
  const before = team.writers.map((writer) => ({ writer, attempt: writer.lastAttempt }))
  team.activity = 'a timer'
  team.driver.medium.runTimers(TICK_MS)
  await setImmediate()
  for (const { writer, attempt } of before) if (!writer.isKilled && writer.faults === 0) team.order.markDurable(attempt)
}

async function purge(team: Team): Promise<void> {
  const expired = await countExpired(team.driver, true)
  await tick(team)
  if ((await countExpired(team.driver, true)) < expired) team.reach('purged by the timer')
}

async function commitGroup(team: Team, writer: Writer, commits: readonly (readonly Edit[])[]): Promise<void> {
  const { order } = team
  const subject = writer.subject!
  const calls: Promise<unknown>[] = []
  for (const edits of commits) {
    const { faults } = writer
    const attempt = order.propose((version) => afterEdits(order.latest.contents, edits, version))
    const commit = async (): Promise<void> => {
      await subject.transactionAsync(() => makeEdits(subject, edits, attempt.number))
      if (!writer.isKilled) order.markDurable(attempt.number)
    }
    calls.push(team.call(writer, commit))
    // The turn was free, so the commit has been made by now, unless something has gone wrong.
    if (writer.isKilled || writer.faults > faults) {
      team.overtaking = undefined
      break
    }
    order.confirm(attempt)
    writer.lastAttempt = attempt.number
  }
  await Promise.all(calls)
}

async function compact(team: Team, writer: Writer, meanwhile: readonly Call[]): Promise<void> {
  const job = team.call(writer, () => writer.subject!.compact())
  job.catch(() => {})
  for (const call of meanwhile) {
    // The compaction waits for an immediate too, between its rounds.
    await setImmediate()
    await team.clearUp()
    await runSteps(team, [call])
    team.activity = 'compact'
  }
  await job
}

async function changeKeys(team: Team, writer: Writer, change: () => Promise<void>): Promise<void> {
  const { keyring, medium } = team.driver
  team.activity = 'a change of keyslots'
  if (!(await team.call(writer, change))) await keyring.discover(medium)
}
