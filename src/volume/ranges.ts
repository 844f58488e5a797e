export interface ByteRange {
  readonly offset: number
  readonly length: number
}

const endOf = ({ offset, length }: ByteRange): number => offset + length

/** The same bytes as ranges that are sorted and do not touch. */
export function coalesce(ranges: readonly ByteRange[]): ByteRange[] {
  const merged: { offset: number; length: number }[] = []
  for (const range of ranges.filter(({ length }) => length > 0).sort((a, b) => a.offset - b.offset)) {
    const last = merged.at(-1)
    if (last === undefined || range.offset > endOf(last)) merged.push({ ...range })
    else last.length = Math.max(endOf(last), endOf(range)) - last.offset
  }
  return merged
}

export function subtract(ranges: readonly ByteRange[], hole: ByteRange): ByteRange[] {
  const parts = ranges.flatMap((range) => {
    const after = Math.max(range.offset, endOf(hole))
    return [
      { offset: range.offset, length: Math.min(endOf(range), hole.offset) - range.offset },
      { offset: after, length: endOf(range) - after },
    ]
  })
  return coalesce(parts)
}

export function overlaps(range: ByteRange, offset: number, length: number): boolean {
  return length > 0 && offset < endOf(range) && offset + length > range.offset
}
