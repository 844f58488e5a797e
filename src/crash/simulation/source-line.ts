import { dirname, join, sep } from 'node:path'
import { fileURLToPath } from 'node:url'

const INTERCEPT = /[\\/]crash[\\/]simulation[\\/]intercept\.[jt]s$/

let skipped: string[] | undefined

/** The files to pass over: Node's, the explorer's, and the wrappers of `Medium`, whose caller is the line to name. */
function skippedPrefixes(): string[] {
  // In a CommonJS bundle there is no URL, and our code cannot be told from the caller's by its path.
  const url: string | undefined = import.meta.url
  if (!url?.startsWith('file:')) return ['node:']
  const explorer = dirname(dirname(fileURLToPath(url)))
  const wrappers = ['medium.', 'device.', 'custom-device.'].map((name) => join(explorer, '..', 'scm', 'media', name))
  return [explorer + sep, ...wrappers, 'node:']
}

/**
 * The `file:line` that called into the simulator, or that called `entry` if that is given. It reads the stack as text,
 * so that source maps apply.
 */
export function callerSource(entry: (...parameters: never[]) => unknown = callerSource): string | undefined {
  skipped ??= skippedPrefixes()
  const trace = { stack: '' }
  const limit = Error.stackTraceLimit
  Error.stackTraceLimit = 32
  Error.captureStackTrace(trace, entry)
  Error.stackTraceLimit = limit
  // A handler of `intercept` that lets an operation proceed is not its source. From the inside out, the stack has the
  // function that proceeds, the handler, `route`, and the wrapper's method.
  let place: 'outside' | 'handler' | 'route' = entry === callerSource ? 'outside' : 'route'
  for (const line of trace.stack.split('\n')) {
    const match = /^\s+at (?:async )?(?:.*? \()?(.+):(\d+):\d+\)?$/.exec(line)
    if (!match) continue
    const file = match[1].startsWith('file:') ? fileURLToPath(match[1]) : match[1]
    if (INTERCEPT.test(file)) place = place === 'outside' ? 'handler' : place === 'handler' ? 'route' : 'outside'
    if (place === 'handler' || skipped.some((prefix) => file.startsWith(prefix))) continue
    const folder = process.cwd() + sep
    return `${file.startsWith(folder) ? file.slice(folder.length) : file}:${match[2]}`
  }
  return undefined
}
