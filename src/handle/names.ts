const MAX_NAME_BYTES = 1024

/** The name of a snapshot or a collection. It is as secret as a value, so no message repeats one that is refused. */
export function checkName(value: unknown, what: string): string {
  if (typeof value !== 'string') throw new TypeError(`${what} must be a string`)
  if (
    value === '' ||
    value.length > MAX_NAME_BYTES ||
    Buffer.byteLength(value) > MAX_NAME_BYTES ||
    !value.isWellFormed()
  ) {
    throw new RangeError(`${what} must be valid Unicode of 1 to ${MAX_NAME_BYTES} bytes`)
  }
  return value
}
