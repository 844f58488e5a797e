import { checkFunction, refuseOptions } from '../../base/arguments.js'
import type { Medium } from '../../scm/media/medium.js'
import type { SimulatedMedium } from './medium.js'
import { callerSource } from './source-line.js'

/** A call that would change a medium. `storeWord` counts as a `store` of 8 bytes. */
export interface Operation {
  readonly kind: 'store' | 'stream' | 'flush' | 'fence' | 'resize'
  /** How many of this kind came before it. */
  readonly index: number
  readonly thread: number
  readonly offset: number
  /** With `resize`, the new size. */
  readonly length: number
  /** The caller's `file:line`. Ask only while the handler runs, and only if needed: it costs a stack trace. */
  source(): string | undefined
}

/**
 * Wraps a medium so that each store, stream, flush, fence and resize goes to `handler`, and happens only if that calls
 * `proceed`. The media that the wrapper's `thread` and `restart` return are wrapped too, and share its counts.
 */
export function intercept<M extends Medium>(
  medium: M,
  handler: (operation: Operation, proceed: () => void) => void,
): M {
  refuseOptions(arguments, 2, 'intercept')
  if (typeof medium?.fence !== 'function') throw new TypeError('medium must be a Medium')
  checkFunction(handler, 'handler')
  const counts = { store: 0, stream: 0, flush: 0, fence: 0, resize: 0 }

  function wrap<Inner extends Medium>(inner: Inner, thread: number): Inner {
    function route(kind: Operation['kind'], offset: number, length: number, proceed: () => void): void {
      const source = (): string | undefined => callerSource(route)
      handler({ kind, index: counts[kind]++, thread, offset, length, source }, proceed)
    }
    const methods: Medium & Partial<SimulatedMedium> = {
      get size() {
        return inner.size
      },
      load: (offset, length) => inner.load(offset, length),
      loadWord: (offset) => inner.loadWord(offset),
      store: (offset, bytes) => route('store', offset, bytes.length, () => inner.store(offset, bytes)),
      stream: (offset, bytes) => route('stream', offset, bytes.length, () => inner.stream(offset, bytes)),
      storeWord: (offset, value) => route('store', offset, 8, () => inner.storeWord(offset, value)),
      flush: (offset, length) => route('flush', offset, length, () => inner.flush(offset, length)),
      fence: () => route('fence', 0, 0, () => inner.fence()),
      resize: (size) => route('resize', 0, size, () => inner.resize(size)),
    }
    if ('restart' in inner) {
      const simulated = inner as unknown as SimulatedMedium
      methods.thread = (number) => wrap(simulated.thread(number), number)
      methods.restart = () => wrap(simulated.restart(), 0)
    }
    return Object.setPrototypeOf(methods, inner) as Inner
  }
  return wrap(medium, 0)
}
