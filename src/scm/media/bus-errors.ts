// The addon's SIGBUS handler turns a fault in a mapping into an error, and passes every other SIGBUS on. Node replaces
// that handler when a program adds its first SIGBUS listener or removes its last, so it has to be put back.
import { isMainThread } from 'node:worker_threads'
import { addon } from '../../base/addon.js'

let handlerMayBeGone = true

/** Call it before touching a mapping. */
export function keepCatchingBusErrors(): void {
  if (!handlerMayBeGone) return
  handlerMayBeGone = false
  addon?.catchBusErrors()
  if (isMainThread) {
    // Node's own listeners for these events change the handler, and run before ours.
    process.on('newListener', onListenerChange)
    process.on('removeListener', onListenerChange)
  } else {
    // A worker cannot see the main thread's listeners, so it reinstalls the handler in each run of synchronous code.
    queueMicrotask(() => {
      handlerMayBeGone = true
    })
  }
}

function onListenerChange(event: string | symbol): void {
  if (event === 'SIGBUS') addon?.catchBusErrors()
}
