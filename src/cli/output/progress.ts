import { withCleanup } from '../interrupt.js'

/** Tells how far the work has come. Without a total there is no percentage. `count` is such as "12 values". */
export type Advance = (done: number, total: number | undefined, count?: string) => void

const QUIET_MS = 500
const PERIOD_MS = 100
const BAR_CELLS = 20
const ERASE_LINE = '\r\x1b[K'

/** Shows progress on standard error, if that is a terminal and the work takes a while. `label` is not escaped. */
export function withProgress<T>(label: string, work: (advance: Advance) => Promise<T>): Promise<T> {
  if (!process.stderr.isTTY || process.env.TERM === 'dumb') return work(() => {})
  const startMs = performance.now()
  let fraction: number | undefined
  let counted = ''
  let shown = false
  const timer = setInterval(() => {
    const elapsedMs = performance.now() - startMs
    if (elapsedMs < QUIET_MS) return
    const line = `${label}${fraction === undefined ? '' : bar(fraction)}${counted} ${Math.floor(elapsedMs / 1000)}s`
    process.stderr.write(ERASE_LINE + line.slice(0, (process.stderr.columns || 80) - 1))
    shown = true
  }, PERIOD_MS)
  const erase = (): void => {
    clearInterval(timer)
    if (shown) process.stderr.write(ERASE_LINE)
  }
  const advance: Advance = (done, total, count) => {
    counted = count === undefined ? '' : ` ${count},`
    fraction = total ? Math.min(1, done / total) : undefined
  }
  return withCleanup(erase, () => work(advance))
}

function bar(fraction: number): string {
  return ` [${'#'.repeat(Math.floor(fraction * BAR_CELLS)).padEnd(BAR_CELLS, '.')}] ${Math.floor(fraction * 100)}%`
}
