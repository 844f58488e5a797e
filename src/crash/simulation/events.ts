/** One thing that a program did to a simulated medium. */
export interface Event {
  readonly kind: 'store' | 'stream' | 'flush' | 'fence' | 'resize' | 'mark' | 'restart'
  readonly thread: number
  readonly offset: number
  /** With `resize`, the new size. */
  readonly length: number
  /** What a store wrote: less than `length` if it failed. */
  readonly bytes?: Uint8Array
  /** The text of a mark. */
  readonly text?: string
  /** The code of the error that the operation threw. */
  readonly failed?: string
  /** The `file:line` of the call. Stack traces are slow, so `learnSources` adds it only to runs that are reported. */
  source?: string
}

export function hex(offset: number): string {
  return `0x${offset.toString(16)}`
}
