export type CrashModel = 'pmem' | 'pmem-words' | 'disk'

/**
 * A *block* (a cache line or a sector) persists independently of all others. It has up to eight *atoms* (words, or
 * the whole sector), which never tear.
 */
export interface Rules {
  readonly blockBytes: number
  readonly atomBytes: number
  /** Whether cached stores to one block persist in program order. */
  readonly ordered: boolean
  /** Whether a fence covers every write, flushed or not, by any thread. */
  readonly syncsAll: boolean
}

export const RULES: Record<CrashModel, Rules> = {
  pmem: { blockBytes: 64, atomBytes: 8, ordered: true, syncsAll: false },
  'pmem-words': { blockBytes: 64, atomBytes: 8, ordered: false, syncsAll: false },
  disk: { blockBytes: 512, atomBytes: 512, ordered: false, syncsAll: true },
}
