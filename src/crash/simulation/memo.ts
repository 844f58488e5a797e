// A crash search opens the same key header thousands of times, so a simulated environment does each computation on it
// once and keeps the result in the run's memo. A result is reused only when every input is the same, byte for byte, so
// a torn header copy or keyslot area is still detected.
import { toBase64 } from '../../base/bytes.js'
import type { Computation, Computer } from '../../scm/environment.js'

/** Equal for two images only if they have the same bytes in this range. */
type Fingerprint = (offset: number, length: number) => string

/** A header can tear in endless ways, so the results of one name are dropped when there are this many. */
const MAX_RESULTS = 1024

function describeInput(input: Computation['inputs'][number]): string {
  if (typeof input === 'string') return input
  return input instanceof Uint8Array ? toBase64(input) : JSON.stringify(input)
}

export function memoizingComputer(memo: Map<string, unknown>, fingerprint: Fingerprint): Computer {
  function resultsOf<T>({ name }: Computation): Map<string, T> {
    const known = memo.get(name) as Map<string, T> | undefined
    if (known !== undefined && known.size < MAX_RESULTS) return known
    const results = new Map<string, T>()
    memo.set(name, results)
    return results
  }

  function identify({ inputs, range }: Computation): string {
    let id = range === undefined ? '' : fingerprint(range.offset, range.length)
    for (const text of inputs.map(describeInput)) id += `,${text.length}:${text}`
    return id
  }

  return {
    compute<T>(computation: Computation, run: () => T): T {
      const results = resultsOf<T>(computation)
      const id = identify(computation)
      const result = results.get(id) ?? run()
      results.set(id, result)
      return result
    },
    async computeKey(computation, run) {
      const results = resultsOf<Uint8Array | undefined>(computation)
      const id = identify(computation)
      if (!results.has(id)) results.set(id, await run())
      // The caller wipes its key, so it gets a copy.
      const key = results.get(id)
      return key && new Uint8Array(key)
    },
  }
}
