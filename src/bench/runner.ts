import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { PagesealError } from '../base/errors.js'
import type { RegionStats } from '../pager/region.js'
import type { Plan, RegionPlan, Task } from './plan.js'
import { Scratch } from './scratch.js'
import { cite } from './sections.js'
import type { Assignment, Reply } from './worker.js'
import type { Measurement } from './workload.js'

export interface TaskResult {
  readonly task: Task
  readonly measurement: Measurement
  /** With `auto` resolved. */
  readonly setting: Pick<RegionStats, 'engine' | 'medium' | 'mode'>
  /** What sealing the region took once the whole stage had ended. Absent where `invalidate=0` put it off. */
  readonly sealMs: number | undefined
}

type Scratches = ReadonlyMap<RegionPlan, Scratch>

/** Runs the stages in order. However it ends, no thread and no file is left when the promise settles. */
export async function runPlan(plan: Plan, signal: AbortSignal): Promise<TaskResult[]> {
  const scratches = new Map<RegionPlan, Scratch>()
  const removeAll = (): Promise<PromiseSettledResult<void>[]> =>
    Promise.allSettled([...scratches.values()].map((scratch) => scratch.remove()))
  const results: TaskResult[] = []
  try {
    for (const region of plan.regions) scratches.set(region, new Scratch(region))
    for (const scratch of scratches.values()) await scratch.layOut(plan.stages, signal)
    for (const [index, stage] of plan.stages.entries()) {
      results.push(...(await runStage(stage, plan.stages.slice(index + 1), scratches, signal)))
    }
  } catch (error) {
    // The first failure is the cause of any that follow.
    await removeAll()
    throw error
  }
  for (const outcome of await removeAll()) if (outcome.status === 'rejected') throw outcome.reason
  return results
}

async function runStage(
  tasks: readonly Task[],
  later: Plan['stages'],
  scratches: Scratches,
  signal: AbortSignal,
): Promise<TaskResult[]> {
  signal.throwIfAborted()
  const scratchOf = (region: RegionPlan): Scratch => scratches.get(region) as Scratch
  const stop = new Int32Array(new SharedArrayBuffer(4))
  const halt = (): void => {
    Atomics.store(stop, 0, 1)
  }
  const workers: Worker[] = []
  /** Waits for every thread, also after a failure: terminating one inside a call would leave its lane half done. */
  const replies = async (): Promise<Reply[]> => {
    const pending = workers.map((worker, index) => replyOf(worker, tasks[index]))
    for (const reply of pending) reply.catch(halt)
    await Promise.allSettled(pending)
    signal.throwIfAborted()
    return Promise.all(pending)
  }
  const step = (): Promise<Reply[]> => {
    for (const worker of workers) worker.postMessage(null)
    return replies()
  }
  signal.addEventListener('abort', halt)
  try {
    for (const task of tasks) {
      const { region, versions } = scratchOf(task.region)
      const workerData: Assignment = { task, shared: region.share(), stop, versions }
      workers.push(new Worker(new URL('./worker.js', import.meta.url), { workerData }))
    }
    await replies()
    const measured = await step()
    const sealsMs = new Map<RegionPlan, number>()
    for (const region of new Set(tasks.map((task) => task.region))) {
      if (staysWarm(region, later)) continue
      const startMs = performance.now()
      scratchOf(region).region.seal()
      sealsMs.set(region, performance.now() - startMs)
    }
    await step()
    return tasks.map((task, index) => {
      const { engine, medium, mode } = scratchOf(task.region).region.stats()
      const measurement = measured[index].measurement as Measurement
      return { task, measurement, setting: { engine, medium, mode }, sealMs: sealsMs.get(task.region) }
    })
  } finally {
    signal.removeEventListener('abort', halt)
    await Promise.all(workers.map((worker) => worker.terminate()))
  }
}

async function replyOf(worker: Worker, task: Task): Promise<Reply> {
  const [reply] = (await once(worker, 'message')) as [Reply]
  if (reply.failure === undefined) return reply
  throw new PagesealError(reply.failure.code, `Job ${cite(task.options.name)}: ${reply.failure.message}`)
}

/** Whether all the jobs that use the region next have `invalidate=0`. */
function staysWarm(region: RegionPlan, later: Plan['stages']): boolean {
  const next = later.map((stage) => stage.filter((task) => task.region === region)).find((users) => users.length > 0)
  return next?.every((task) => !task.options.invalidate) ?? false
}
