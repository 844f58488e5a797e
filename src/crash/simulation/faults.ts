import { checkBoolean, checkChoice, checkInteger, checkOptions } from '../../base/arguments.js'
import { hasCode } from '../../base/errors.js'

/** An I/O error to inject. */
export interface Fault {
  /** What fails: a store or stream, a `resize` that grows, or a fence. Default: any of them. */
  on?: 'write' | 'growth' | 'sync'
  /** How many such operations succeed first. Default 0. */
  after?: number
  /** Default `'EIO'`. */
  code?: 'EIO' | 'ENOSPC'
  /** Whether every later one fails too. Default false. */
  repeat?: boolean
}

type Fallible = NonNullable<Fault['on']>

class InjectedError extends Error {
  readonly code: string

  constructor(code: string, operation: Fallible) {
    super(`${code}: simulated ${code === 'EIO' ? 'I/O error' : 'full disk'}, ${operation}`)
    this.code = code
  }
}

/** The faults that are set to happen on one medium. */
export class Faults {
  /** How many operations could have failed so far. */
  opportunities: number = 0
  private armed: { readonly fault: Fault; toSkip: number }[] = []

  arm(fault: Fault): () => void {
    checkOptions(fault, ['on', 'after', 'code', 'repeat'], 'fault')
    if (fault.on !== undefined) checkChoice(fault.on, 'on', ['write', 'growth', 'sync'])
    if (fault.code !== undefined) checkChoice(fault.code, 'code', ['EIO', 'ENOSPC'])
    if (fault.repeat !== undefined) checkBoolean(fault.repeat, 'repeat')
    const entry = { fault: { ...fault }, toSkip: checkInteger(fault.after ?? 0, 'after', 0) }
    this.armed.push(entry)
    return () => {
      this.armed = this.armed.filter((other) => other !== entry)
    }
  }

  /** Counts an operation, and returns the error that it must throw, if any. */
  next(operation: Fallible): (Error & { code: string }) | undefined {
    this.opportunities++
    let error: InjectedError | undefined
    for (const entry of this.armed) {
      const { on = operation, code = 'EIO', repeat } = entry.fault
      if (on !== operation) continue
      const toSkip = entry.toSkip--
      if (toSkip === 0 || (toSkip < 0 && repeat)) error ??= new InjectedError(code, operation)
    }
    return error
  }
}

/** Whether an error is an injected fault, or was caused by one. Any other error from a workload is a failure. */
export function reportsFault(error: unknown, depth: number = 0): boolean {
  if (error instanceof InjectedError || hasCode(error, 'IO') || hasCode(error, 'NO_SPACE')) return true
  if (!(error instanceof Error) || depth > 8) return false
  // `await using` hides the first error as `suppressed` when closing fails as well.
  return reportsFault(error.cause ?? (error as { suppressed?: unknown }).suppressed, depth + 1)
}
