/** The stable codes of {@link PagesealError}. */
export type ErrorCode =
  | 'WRONG_KEY'
  | 'CORRUPT'
  | 'UNKNOWN_FORMAT'
  | 'UNSUPPORTED'
  | 'NOT_FOUND'
  | 'LOCKED'
  | 'READ_ONLY'
  | 'CLOSED'
  | 'NO_SPACE'
  | 'NO_MEMORY'
  | 'IO'
  | 'PROTECTED'

/** Every failure other than a wrong argument, which is a `TypeError` or `RangeError`. */
export class PagesealError extends Error {
  override readonly name: string = 'PagesealError'
  readonly code: ErrorCode
  /** With `CORRUPT`: the damaged page, where there is one. */
  declare readonly page?: number

  constructor(code: ErrorCode, message: string, details: { cause?: unknown; page?: number } = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause })
    this.code = code
    if (details.page !== undefined) this.page = details.page
  }
}

export function hasCode(error: unknown, code: ErrorCode): error is PagesealError {
  return error instanceof PagesealError && error.code === code
}

const SYSTEM_ERRORS: Record<string, [ErrorCode, string]> = {
  ENOSPC: ['NO_SPACE', 'the disk is full; free some space and try again'],
  EDQUOT: ['NO_SPACE', 'the disk quota is used up; free some space and try again'],
  EFBIG: ['NO_SPACE', 'the file would pass the file size limit'],
  ENOMEM: ['NO_MEMORY', 'the system is out of memory'],
  ENOENT: ['NOT_FOUND', 'the file or its folder does not exist'],
  ENOTDIR: ['NOT_FOUND', 'a part of the path is not a folder'],
  EISDIR: ['UNKNOWN_FORMAT', 'it is a directory; give the path of a file'],
  EROFS: ['READ_ONLY', 'the file system is read-only; open it with readOnly'],
  EACCES: ['IO', 'permission denied'],
  EPERM: ['IO', 'the operation is not permitted'],
}

/** Turns what the operating system or a caller's medium threw into a `PagesealError`. `action` follows "Cannot". */
export function systemError(error: unknown, action: string): PagesealError {
  if (error instanceof PagesealError) return error
  const { code, message } = Object(error) as NodeJS.ErrnoException
  const [ours, reason] = SYSTEM_ERRORS[code ?? ''] ?? ['IO', message ?? String(error)]
  return new PagesealError(ours, `Cannot ${action}: ${reason}`, { cause: error })
}

/** What `read` returns, or undefined if it meets damage. */
export function unlessDamaged<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch (error) {
    if (hasCode(error, 'CORRUPT')) return undefined
    throw error
  }
}
