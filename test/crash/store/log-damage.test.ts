// Damage to the log of a killed store is reported, unless it takes the whole end of the log. No commit is ever skipped.
import { describe, expect, test } from 'vitest'
import { closedStore, copyOf, killedStore, outcomeWith, WAYS } from './killed-log.js'

const POSITION_AT = 32
const flip = (medium, offset) => [offset, [medium.load(offset, 1)[0] ^ (1 << (offset % 8))]]

describe.each(Object.keys(WAYS))('%s', (way) => {
  test('a flipped bit in any byte of any record', async () => {
    const { medium, records, commits } = await killedStore(WAYS[way])
    const last = records.findLast(({ isCommit }) => isCommit)
    expect(await outcomeWith(medium, [])).toBe(commits)
    for (const record of records) {
      const outcomes = new Set()
      for (let offset = record.offset; offset < record.offset + record.length; offset++) {
        outcomes.add(await outcomeWith(medium, [flip(medium, offset)]))
      }
      // A record without operations vouches for the commits before it, the last one included.
      const expected = record === records.at(-1) ? commits - Number(record === last) : 'CORRUPT'
      expect([...outcomes], `record ${records.indexOf(record)}`).toEqual([expected])
    }
  })

  test('a flipped bit after the last record costs nothing', async () => {
    const { medium, records, commits } = await killedStore(WAYS[way])
    const end = records.at(-1).offset + records.at(-1).length
    for (let offset = end; offset < end + 128; offset++) {
      expect(await outcomeWith(medium, [flip(medium, offset)])).toBe(commits)
    }
  })

  test('records cannot be swapped, repeated, or dropped from the middle', async () => {
    const { medium, records } = await killedStore(WAYS[way])
    const commits = records.filter(({ isCommit }) => isCommit)
    for (const [index, record] of commits.slice(0, -1).entries()) {
      const next = commits[index + 1]
      const end = records.at(-1).offset + records.at(-1).length
      const after = medium.load(record.offset + record.length, end - record.offset - record.length)
      const changes = {
        repeated: [[record.offset, next.bytes]],
        zeroed: [[record.offset, Buffer.alloc(record.length)]],
        swapped: [
          [record.offset, next.bytes],
          [next.offset, record.bytes],
        ],
        'cut out': [[record.offset, Buffer.concat([after, Buffer.alloc(record.length)])]],
      }
      for (const [name, writes] of Object.entries(changes)) {
        // With every later record out of its place as well, the log looks as it did before this commit.
        const isEndGone = name === 'cut out' || (name === 'swapped' && next === records.at(-1))
        expect([name, index, await outcomeWith(medium, writes)]).toEqual([name, index, isEndGone ? index : 'CORRUPT'])
      }
    }
  })
})

/** The bytes of a record, which claim the position of another. */
function disguised(record, as) {
  return Buffer.concat([
    record.bytes.subarray(0, POSITION_AT),
    as.bytes.subarray(POSITION_AT, POSITION_AT + 4),
    record.bytes.subarray(POSITION_AT + 4),
  ])
}

test('a flipped bit in either piece of a record that lies in two segments', async () => {
  const {
    medium,
    records: pieces,
    commits,
  } = await killedStore(async (store, commit) => {
    for (const length of [20, 90_000, 20]) commit(length)
  })
  expect([commits, pieces.length]).toEqual([3, 4])
  for (const { offset, length } of pieces.slice(1, 3)) {
    for (const at of [0, 40, length >> 1, length - 1]) {
      expect(await outcomeWith(medium, [flip(medium, offset + at)])).toBe('CORRUPT')
    }
  }
})

test('a record of an earlier lap is accepted neither in the middle nor at the end', async () => {
  const earlierAt = (records, index) =>
    records.slice(0, index).findLast(({ offset }) => offset === records.at(index).offset)
  // Every record has one length, which divides a block. So those of each lap start at the same offsets.
  const fill = async (store, commit, records) => {
    do commit(1920)
    while (records.length < 3 || [-3, -2, -1].some((index) => earlierAt(records, index) === undefined))
  }
  const { medium, records, commits } = await killedStore(fill, { maxPlaintextBytes: 64 * 4096 })
  expect(new Set(records.map(({ length }) => length))).toEqual(new Set([2048]))
  for (const [index, expected] of [
    [-2, 'CORRUPT'],
    [-1, commits - 1],
  ]) {
    const [present, earlier] = [records.at(index), earlierAt(records, index)]
    for (const bytes of [earlier.bytes, disguised(earlier, present)]) {
      expect(await outcomeWith(medium, [[present.offset, bytes]])).toBe(expected)
    }
  }
})

describe('a record from the same place in another file', () => {
  /** Two stores with records at the same offsets and positions. `prepare` gets the closed file that each starts as. */
  async function twins(prepare) {
    const ancestor = await closedStore()
    const ours = await killedStore(WAYS['sync commits'], {}, await prepare(ancestor, 2))
    const theirs = await killedStore(WAYS['sync commits'], {}, await prepare(ancestor, 3))
    const placesOf = ({ records }) => records.map(({ offset, bytes }) => [offset, bytes.readUInt32LE(POSITION_AT)])
    expect(placesOf(theirs)).toEqual(placesOf(ours))
    const outcomes = []
    for (const { offset, bytes } of theirs.records) outcomes.push(await outcomeWith(ours.medium, [[offset, bytes]]))
    const whole = await outcomeWith(
      ours.medium,
      theirs.records.map(({ offset, bytes }) => [offset, bytes]),
    )
    return { outcomes, whole, expected: [...Array(ours.commits - 1).fill('CORRUPT'), ours.commits - 1] }
  }

  test.each([
    ['another key', (_, seed) => closedStore(seed)],
    ['the same key and a log of its own', (ancestor, seed) => closedStore(seed, copyOf(ancestor, seed))],
  ])('with %s is never accepted', async (_, prepare) => {
    const { outcomes, whole, expected } = await twins(prepare)
    expect([outcomes, whole]).toEqual([expected, 0])
  })

  test('that is a copy, with the same log, does not fit between its neighbours', async () => {
    const { outcomes, expected } = await twins(copyOf)
    expect(outcomes).toEqual(expected)
  })
})
