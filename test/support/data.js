// What the tests, their workers and their child processes agree on.
export const PAGE = 4096
export const KEY = Buffer.from('a key of 32 bytes, for the tests')
export const MARKER = 'TOP-SECRET-MARKER'

export const marked = (length, label = '') => Buffer.alloc(length, `${MARKER}${label};`)

/** Writers take turns by cell, so that they share pages. A cell holds its version at each end and markers between. */
export const CELL = 1024

export function cell(version) {
  const bytes = marked(CELL)
  bytes.writeUInt32LE(version, 0)
  bytes.writeUInt32LE(version, CELL - 4)
  return bytes
}

/** The versions at both ends of each of a writer's cells, or -1 for a cell that is neither blank nor marked. */
export function versionsOf(content, writer, writers) {
  const versions = []
  for (let at = writer * CELL; at < content.length; at += writers * CELL) {
    const ends = [content.readUInt32LE(at), content.readUInt32LE(at + CELL - 4)]
    const whole = content.subarray(at + 4, at + CELL - 4).equals(cell(0).subarray(4, -4))
    versions.push(...(whole || ends.includes(0) ? ends : [-1]))
  }
  return versions
}

export function writeCells(region, writer, writers, version, size = region.size) {
  for (let at = writer * CELL; at < size; at += writers * CELL) region.write(at, cell(version))
}
