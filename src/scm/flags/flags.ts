// How the handles on one file tell each other what they are doing. A handle *raises* numbered flags, and looks for
// those of the others. Any number may raise the same flag, and the kernel lowers a handle's flags when its process
// ends.
//
// Of two handles that each raise a flag and then look for the other's, at least one sees it. All exclusion rests on
// that.

export interface Flags {
  /** Equal for the handles of one thread that are on the same file. */
  readonly identity: unknown
  /** It needs no right to write the file. Raising a flag twice is the same as once. */
  raise(flag: number): void
  lower(flag: number): void
  /** The flags from `from` up to `to` that other handles have raised. One that stays raised meanwhile is among them. */
  find(from: number, to: number): number[]
  /** Lowers every flag. */
  close(): void
}

/** A shared handle is open. */
export const PRESENT = 0
/** A shared handle is open for writing. */
export const WRITER = 1
/** The same, and it has not begun to close. */
export const STAYING = 2
/** A key rotation is under way, which no other handle may witness. */
export const ALONE = 3
/** On Windows: a shared handle is open, and knows that no handle without `shared` is. See media/file.ts. */
export const ADMITTED = 4

// Each of these is the first of a range. See mutex.ts, and transactions/sharing/remote-pins.ts.
export const MUTEX_FLAGS = 2 ** 50
export const TURN_MUTEX: number = MUTEX_FLAGS
export const KEYS_MUTEX: number = 2 * MUTEX_FLAGS
export const FIRST_PIN = 2 ** 52
export const END_OF_PINS: number = FIRST_PIN + 2 ** 51

export function isRaisedElsewhere(flags: Flags, flag: number): boolean {
  return flags.find(flag, flag + 1).length > 0
}
