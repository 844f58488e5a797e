// The thread of one task. It attaches, works and closes, and between those waits for a message from the runner, so
// that no thread's start or end falls into another's timing.
import { once } from 'node:events'
import { type MessagePort, parentPort, workerData } from 'node:worker_threads'
import { type ErrorCode, PagesealError } from '../base/errors.js'
import { attachRegion } from '../pager/open-region.js'
import type { SharedRegion } from '../pager/share.js'
import type { Task } from './plan.js'
import { type Measurement, Workload } from './workload.js'

export interface Assignment {
  readonly task: Task
  readonly shared: SharedRegion
  readonly stop: Int32Array
  readonly versions: Int32Array
}

/** An error loses its class between threads, so its code travels beside it. */
export interface Reply {
  readonly measurement?: Measurement
  readonly failure?: { readonly code: ErrorCode; readonly message: string }
}

const port = parentPort as MessagePort
const { task, shared, stop, versions } = workerData as Assignment

async function replyAndWait(reply: Reply): Promise<void> {
  port.postMessage(reply)
  await once(port, 'message')
}

try {
  const region = await attachRegion(shared)
  const workload = new Workload(task, region, stop, versions)
  if (task.options.preRead) workload.preRead()
  await replyAndWait({})
  await replyAndWait({ measurement: workload.run() })
  await region.close()
  port.postMessage({} satisfies Reply)
} catch (error) {
  if (!(error instanceof PagesealError)) throw error
  port.postMessage({ failure: { code: error.code, message: error.message } } satisfies Reply)
}
