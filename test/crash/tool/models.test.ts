import { describe, expect, test } from 'vitest'
import { filled, MODELS, observe, persistWord, PMEM_MODELS, words } from './support.js'

const ANY = ['0,0', '0,1', '1,0', '1,1']
const pair = (left, right) => new Uint8Array(new BigUint64Array([left, right]).buffer)
const atEnd = async (...parameters) => (await observe(...parameters)).atEnd

describe.each(PMEM_MODELS)('%s', (model) => {
  test('1: a store may persist unflushed', async () => {
    expect(await atEnd(model, (medium) => medium.storeWord(0, 1n), words(0))).toEqual(['0', '1'])
  })

  test('2: a word is atomic, and a wider store tears at word borders in any order', async () => {
    const read = (medium) => Buffer.from(medium.load(4, 8)).toString('hex')
    expect(await atEnd(model, (medium) => medium.store(4, filled(8, 0x11)), read)).toEqual([
      '0000000000000000',
      '0000000011111111',
      '1111111100000000',
      '1111111111111111',
    ])
  })

  test('2: a word never takes a value that it did not have', async () => {
    const workload = (medium) => [0, 1].forEach((offset) => medium.store(offset, filled(1, 1)))
    expect(await atEnd(model, workload, words(0))).toEqual(['0', '1', '257'])
  })

  test('3: a word ends with its guaranteed value or any later one', async () => {
    const workload = (medium) => {
      persistWord(medium, 0, 1n)
      for (const value of [2n, 3n, 1n, 4n]) medium.storeWord(0, value)
    }
    expect(await atEnd(model, workload, words(0))).toEqual(['1', '2', '3', '4'])
  })

  test('4: a later store to a line implies all of an earlier one, but only in pmem', async () => {
    const workload = (medium) => {
      medium.store(0, pair(1n, 1n))
      medium.storeWord(16, 1n)
    }
    const seen = await atEnd(model, workload, words(0, 8, 16))
    if (model === 'pmem') expect(seen).toEqual(['0,0,0', '0,1,0', '1,0,0', '1,1,0', '1,1,1'])
    else expect(seen).toHaveLength(8)
  })

  test('5: a flush covers its whole lines, no others, and no later store', async () => {
    const workload = (medium) => {
      medium.storeWord(0, 1n)
      medium.storeWord(64, 1n)
      medium.flush(63, 1)
      medium.storeWord(0, 2n)
      medium.fence()
    }
    expect(await atEnd(model, workload, words(0, 64))).toEqual(['1,0', '1,1', '2,0', '2,1'])
  })

  test('5, 6: a fence does nothing for an unflushed store, or for the flush of another thread', async () => {
    const workload = (medium) => {
      medium.storeWord(0, 1n)
      medium.storeWord(64, 1n)
      medium.thread(1).flush(64, 8)
      medium.fence()
    }
    expect(await atEnd(model, workload, words(0, 64))).toEqual(ANY)
  })

  test('7: a stream needs only a fence, by its own thread', async () => {
    const workload = (medium) => {
      medium.stream(0, pair(1n, 1n))
      medium.thread(1).stream(64, pair(1n, 0n))
      medium.fence()
    }
    expect(await atEnd(model, workload, words(0, 8, 64))).toEqual(['1,1,0', '1,1,1'])
  })

  test.each([
    ['stream', 'store'],
    ['store', 'stream'],
    ['stream', 'stream'],
  ])('7: a %s and then a %s to one line are not ordered', async (first, second) => {
    const workload = (medium) => {
      medium[first](0, Uint8Array.of(1))
      medium[second](8, Uint8Array.of(1))
    }
    expect(await atEnd(model, workload, words(0, 8))).toEqual(ANY)
  })

  test('a flush covers the stream of another thread', async () => {
    const workload = (medium) => {
      medium.thread(1).stream(0, pair(1n, 1n))
      medium.flush(0, 16)
      medium.fence()
    }
    expect(await atEnd(model, workload, words(0, 8))).toEqual(['1,1'])
  })

  test('a kill forgets unfenced flushes and streams', async () => {
    const workload = (medium) => {
      medium.storeWord(0, 1n)
      medium.flush(0, 8)
      medium.stream(64, Uint8Array.of(1))
      medium.restart().fence()
    }
    expect(await atEnd(model, workload, words(0, 64))).toEqual(ANY)
  })
})

describe('disk', () => {
  test('1: each sector holds any of its versions, independently', async () => {
    const workload = (medium) => {
      medium.store(504, pair(1n, 1n))
      medium.storeWord(0, 1n)
    }
    const seen = await atEnd('disk', workload, words(0, 504, 512))
    expect(seen).toEqual(['0,0,0', '0,0,1', '0,1,0', '0,1,1', '1,1,0', '1,1,1'])
  })

  test('1: a sync covers all threads, flushed or not', async () => {
    const workload = (medium) => {
      medium.storeWord(0, 1n)
      medium.thread(1).storeWord(512, 1n)
      medium.thread(2).fence()
    }
    expect(await atEnd('disk', workload, words(0, 512))).toEqual(['1,1'])
  })

  test('2: with tearing a sector tears at any byte, and unwritten bytes keep their value', async () => {
    const setup = (medium) => medium.store(0, Buffer.from('<...>'))
    const workload = (medium) => medium.store(1, Buffer.from('abc'))
    const read = (medium) => Buffer.from(medium.load(0, 5)).toString()
    expect(await atEnd('disk', workload, read, { setup })).toEqual(['<...>', '<abc>'])
    const torn = await atEnd('disk', workload, read, { setup, tearing: true })
    expect(torn).toEqual(['<...>', '<..c>', '<.bc>', '<a..>', '<ab.>', '<abc>'])
  })

  test('5: a kill loses nothing and makes nothing durable, but the next process can sync', async () => {
    const workload = (sync) => (medium) => {
      medium.storeWord(0, 1n)
      const next = medium.restart()
      expect(next.loadWord(0)).toBe(1n)
      if (sync) next.fence()
    }
    expect(await atEnd('disk', workload(false), words(0))).toEqual(['0', '1'])
    expect(await atEnd('disk', workload(true), words(0))).toEqual(['1'])
  })
})

describe.each(MODELS)('length under %s', (model) => {
  const read = (medium) => (medium.size < 8192 ? `${medium.size}` : `${medium.size}:${medium.loadWord(4096)}`)
  const full = { size: 8192, setup: (medium) => medium.storeWord(4096, 7n) }

  test('it persists separately from the contents, and for certain after a fence', async () => {
    const grow = (medium) => {
      medium.resize(8192)
      medium.stream(4096, Uint8Array.of(1))
    }
    expect(await atEnd(model, grow, read, { size: 0 })).toEqual(['0', '8192:0', '8192:1'])
    expect(await atEnd(model, (medium) => (grow(medium), medium.fence()), read, { size: 0 })).toEqual(['8192:1'])
  })

  test('a shrink that is lost leaves the contents', async () => {
    expect(await atEnd(model, (medium) => medium.resize(100), read, full)).toEqual(['100', '8192:7'])
  })

  test('shrinking and growing gives zeros at once, and for certain after a fence', async () => {
    const cycle = (medium) => {
      medium.resize(100)
      medium.resize(8192)
      expect(medium.loadWord(4096)).toBe(0n)
    }
    expect(await atEnd(model, cycle, read, full)).toEqual(['100', '8192:0', '8192:7'])
    expect(await atEnd(model, (medium) => (cycle(medium), medium.fence()), read, full)).toEqual(['8192:0'])
  })

  test('a store that a durable shrink cut off, even in mid-word, does not come back', async () => {
    const workload = (medium) => {
      medium.storeWord(4096, 0x0101n)
      medium.resize(4097)
      medium.fence()
      medium.resize(8192)
      medium.fence()
    }
    const expected = model === 'disk' ? ['8192:1'] : ['8192:0', '8192:1']
    expect(await atEnd(model, workload, read, { size: 8192 })).toEqual(expected)
  })
})
