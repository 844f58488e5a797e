import { type ErrorCode, PagesealError } from '../base/errors.js'

const LEVEL_CODES: Partial<Record<ErrorCode, string>> = {
  LOCKED: 'LEVEL_LOCKED',
  CORRUPT: 'LEVEL_CORRUPTION',
  UNKNOWN_FORMAT: 'LEVEL_CORRUPTION',
  READ_ONLY: 'LEVEL_READONLY',
  PROTECTED: 'LEVEL_READONLY',
  UNSUPPORTED: 'LEVEL_NOT_SUPPORTED',
  IO: 'LEVEL_IO_ERROR',
  NO_SPACE: 'LEVEL_IO_ERROR',
}

export function levelError(code: string, cause: Error): Error {
  return Object.assign(new Error(cause.message, { cause }), { code })
}

/** Gives a failure Level's code for it. One that Level has no code for, such as a wrong key, keeps its own. */
export function translate(error: unknown): unknown {
  const code = error instanceof PagesealError ? LEVEL_CODES[error.code] : undefined
  return code === undefined ? error : levelError(code, error as Error)
}

export function translating<T>(work: () => T): T {
  try {
    return work()
  } catch (error) {
    throw translate(error)
  }
}

export function throwTranslated(error: unknown): never {
  throw translate(error)
}
