// Checks a file's structure by docs/format.md, with decoders of its own: only the cipher is the engine's.
import assert from 'node:assert/strict'
import { PAGE } from './data.js'

const pageOf = (entry) => entry.readUInt32LE(16)
const entriesOf = (bytes) => Array.from({ length: bytes.length / 32 }, (_, at) => bytes.subarray(at * 32, at * 32 + 32))

function decrypt(vault, entry) {
  const plain = Buffer.alloc(PAGE)
  assert(vault.pages.readVersion(pageOf(entry), entry, 0, plain, 0), `page ${pageOf(entry)} is not the version named`)
  return plain
}

/** Checks that an entry's mirror equals its page and shares no block of the disk with it. Returns the mirror's page. */
function checkMirror(vault, entry) {
  assert(entry.readUInt32LE(20) !== 0, `page ${pageOf(entry)} has no mirror`)
  const mirror = Buffer.concat([entry.subarray(0, 12), entry.subarray(24, 28), entry.subarray(20, 24)])
  assert(decrypt(vault, mirror).equals(decrypt(vault, entry)))
  const [low, high] = [pageOf(entry), pageOf(mirror)].sort((a, b) => a - b).map((page) => vault.layout.pageOffset(page))
  assert(Math.floor((low + 4159) / 4096) < Math.floor(high / 4096), `page ${pageOf(entry)} lies beside its mirror`)
  return pageOf(mirror)
}

/** The lowest entries under a top, by index. `pages` gets the nodes and their mirrors. */
function lowest(vault, top, pages, first = 0, found = new Map()) {
  if (pageOf(top) === 0) return found
  const node = decrypt(vault, top)
  pages.push(pageOf(top), checkMirror(vault, top))
  entriesOf(node).forEach((entry, child) => {
    if (pageOf(entry) === 0) return
    if (top[28] === 1) return void found.set(first + child, entry)
    assert(entry[28] > 0 && entry[28] < top[28])
    lowest(vault, entry, pages, first + child * 128 ** (top[28] - 1), found)
  })
  return found
}

/** A directory's maps of plain pages, and the pages of the file under it. */
function readDirectory(vault, top, isSystem) {
  const isStore = vault.superblock.content === 'store'
  const pages = []
  const maps = new Map()
  for (const [index, entry] of lowest(vault, top, pages)) {
    const data = [...lowest(vault, entry, pages)]
    maps.set(index, new Map(data.map(([page, leaf]) => [page, decrypt(vault, leaf)])))
    for (const [page, leaf] of data) {
      const isBranch = index % 2 === 0 && maps.get(index).get(page)[0] === 2
      pages.push(pageOf(leaf))
      if (isSystem || (isStore && (index === 0 || isBranch))) pages.push(checkMirror(vault, leaf))
    }
  }
  return { maps, pages }
}

const [LEAF, BRANCH] = [1, 2]
const [EXTERNAL, EXPIRES] = [0x4000, 0x8000]
const STEM_BYTES = 1024

/** A node's cells in key order. Checks how they lie in its page. */
function cellsOf(node) {
  const [type, count, heap, live] = [0, 2, 4, 6].map((at) => node.readUInt16LE(at))
  assert(count > 0 && heap >= 8 + 2 * count && (type === LEAF || type === BRANCH))
  const cells = Array.from({ length: count }, (_, index) => {
    const at = node.readUInt16LE(8 + 2 * index)
    const [keyEnd, info] = [at + 4 + node.readUInt16LE(at), node.readUInt16LE(at + 2)]
    const end = keyEnd + (info & 0xfff)
    return { at, end, info, key: node.subarray(at + 4, keyEnd), value: node.subarray(keyEnd, end) }
  })
  let position = heap
  for (const { at, end } of cells.toSorted((a, b) => a.at - b.at)) {
    assert(at >= position && end <= PAGE && end - at <= 2042)
    assert(!node.subarray(position, at).some(Boolean), 'a removed cell is still there')
    position = end
  }
  assert.equal(
    live,
    cells.reduce((sum, { at, end }) => sum + end - at, 0),
  )
  return cells
}

/** Takes the pages that a reference names out of `values`, and returns them. */
function takeReferenced(values, reference) {
  assert.equal(reference.length, 10, 'a reference has the wrong length')
  const first = reference.readUIntLE(0, 6)
  return Array.from({ length: Math.ceil(reference.readUInt32LE(6) / PAGE) }, (_, index) => {
    const page = values.get(first + index)
    assert(values.delete(first + index), 'a page of a value or of a tail is missing or shared')
    return page
  })
}

/** A leaf's cell, with all of its key. */
function readEntry(values, { key, info, value }) {
  const isLong = key.length > STEM_BYTES
  if (isLong) {
    const tail = takeReferenced(values, key.subarray(STEM_BYTES))
    const length = STEM_BYTES + key.readUInt32LE(STEM_BYTES + 6)
    assert(length > STEM_BYTES && length <= 65_536, 'a tail is empty or too long')
    key = Buffer.concat([key.subarray(0, STEM_BYTES), ...tail], length)
  }
  const expiry = info & EXPIRES ? value.readUIntLE(0, 6) : Infinity
  if (info & EXPIRES) value = value.subarray(6)
  if (info & EXTERNAL) takeReferenced(values, value)
  return { key, value, expiry, hasReference: isLong || (info & EXTERNAL) !== 0 }
}

/** What a link must say of a leaf with these entries. */
function summaryOf(entries) {
  const earliest = Math.min(...entries.map(({ expiry }) => expiry))
  const summary = Buffer.alloc(earliest === Infinity ? 2 : 8)
  summary.writeUInt16LE(entries.length + (entries.some(({ hasReference }) => hasReference) ? 0x8000 : 0))
  if (earliest !== Infinity) summary.writeUIntLE(earliest, 2, 6)
  return summary
}

/** A link's key must part the last key before it from the first one below it. */
function checkSeparator(key, before, first) {
  if (key.length <= STEM_BYTES) return assert(before.compare(key) < 0 && key.compare(first) <= 0, 'a link misleads')
  const stem = key.subarray(0, STEM_BYTES)
  assert(key.length === STEM_BYTES + 1 && key[STEM_BYTES] === 0, 'a long link is not a stem and a zero')
  assert(before.subarray(0, STEM_BYTES).compare(stem) <= 0 && stem.compare(first) < 0, 'a link with a stem misleads')
}

/** Checks order, balance, layout and summaries, and that the tree uses each page of its two maps exactly once. */
function checkTree(maps, number) {
  const [nodes, values] = [0, 1].map((side) => new Map(maps.get(2 * number + side)))
  const depths = new Set()
  const entries = []
  const links = { withStem: 0, withoutSummary: 0 }
  /** Returns the node's type. */
  const walk = (page, depth) => {
    const node = nodes.get(page)
    assert(nodes.delete(page), `node ${page} is missing or has two parents`)
    const cells = cellsOf(node)
    if (node[0] === LEAF) {
      depths.add(depth)
      entries.push(...cells.map((cell) => readEntry(values, cell)))
      return LEAF
    }
    cells.forEach(({ key, info, value }, index) => {
      const start = entries.length
      const type = walk(value.readUIntLE(0, 6), depth + 1)
      assert.equal(info, value.length, 'a link has flags')
      if (index === 0) assert.equal(key.length, 0)
      else checkSeparator(key, entries[start - 1].key, entries[start].key)
      if (key.length > STEM_BYTES) links.withStem++
      if (type === BRANCH) return assert.equal(value.length, 6, 'a link to a branch has a summary')
      const below = entries.slice(start)
      if (value.length > 6) return assert.deepEqual(value.subarray(6), summaryOf(below), 'a summary is wrong')
      const isOfFormat1 = below.every(({ key, expiry }) => key.length <= STEM_BYTES && expiry === Infinity)
      assert(isOfFormat1, 'a leaf with a long key or an expiry has no summary')
      links.withoutSummary++
    })
    return BRANCH
  }
  if (nodes.size > 0) walk(0, 1)
  entries.forEach(({ key }, at) => assert(at === 0 || entries[at - 1].key.compare(key) < 0, 'keys are out of order'))
  assert.deepEqual([...nodes.keys(), ...values.keys()], [], 'logical pages have leaked')
  assert(depths.size <= 1, 'the leaves are at different depths')
  return { entries, links, depth: Math.max(0, ...depths) }
}

/** Returns what `checkTree` found in each collection. */
function checkCollections(maps, hasOwnKeys) {
  const { entries } = checkTree(maps, 0)
  const numberOf = ({ value }) => value.readUInt32LE(0)
  const next = entries.length > 0 ? numberOf(entries[0]) : 2
  const given = entries.slice(1).map(numberOf)
  assert.deepEqual(
    given.sort((a, b) => a - b),
    Array.from({ length: next - 2 }, (_, index) => index + 2),
  )
  const numbers = entries
    .slice(1)
    .filter(({ key }) => key[0] !== 0xff)
    .map(numberOf)
  if (hasOwnKeys) numbers.push(1)
  for (const map of maps.keys()) assert(map < 2 || numbers.includes(map >> 1), `map ${map} has no name`)
  return numbers.map((number) => checkTree(maps, number))
}

/** The JSON in one of the system's maps. */
function readJson({ maps }, map) {
  const bytes = Buffer.concat([...(maps.get(map)?.values() ?? [])])
  return bytes.length === 0 ? undefined : JSON.parse(bytes.toString('utf8', 4, 4 + bytes.readUInt32LE(0)))
}

const expiriesIn = (trees) =>
  trees.flatMap(({ entries }) => entries.map(({ expiry }) => expiry)).filter(Number.isFinite)

/**
 * Audits a store or volume, after merging its log if it can write. No page has two places in a version or is free while
 * in use; and unless something is `pinned`, all others are free after a collection.
 */
export function audit(manager, { pinned = false } = {}) {
  manager.saveAll()
  const { vault, space, roots } = manager.pages
  const { state, log } = roots.durable
  const [versioned, unversioned, system] = entriesOf(Buffer.from(state)).map((top, index) =>
    readDirectory(vault, top, index === 2),
  )
  const logPages = log.segments.flatMap(({ first, count }) =>
    Array.from({ length: count }, (_, index) => first + index),
  )
  const records = readJson(system, 1) ?? []
  const snapshots = records.map(({ top }) => readDirectory(vault, Buffer.from(top, 'base64')))
  const live = [versioned, unversioned, system].flatMap(({ pages }) => pages).concat(logPages)
  const holders = new Map()
  for (const pages of [live, ...snapshots.map(({ pages }) => pages)]) {
    assert.equal(new Set(pages).size, pages.length, 'a page has two owners')
    for (const page of pages) {
      assert(page >= 4 && page < vault.pageCount && !space.free.has(page), `page ${page} is in use and free`)
      holders.set(page, (holders.get(page) ?? 0) + 1)
    }
  }
  if (!pinned) {
    const used = new Set(holders.keys())
    space.collect()
    for (let page = 4; page < vault.pageCount; page++) {
      assert(space.free.has(page) !== used.has(page), `page ${page} has leaked, or is in use and free`)
    }
  }
  const directories = vault.superblock.content === 'store' ? [unversioned, versioned, ...snapshots] : []
  const trees = directories.map(({ maps }, index) => checkCollections(maps, index > 0))
  const liveTrees = trees.slice(0, 2).flat()
  const countLinks = (kind) => liveTrees.reduce((sum, { links }) => sum + links[kind], 0)
  assert(expiriesIn(trees.flat()).length === 0 || readJson(system, 2) === true, 'the file does not tell of expiries')
  return {
    /** Those in use, but for the log's. */
    pages: new Set([...holders.keys()].filter((page) => !logPages.includes(page))),
    depth: Math.max(0, ...trees.flat().map(({ depth }) => depth)),
    // These three leave out the snapshots.
    expiries: expiriesIn(liveTrees),
    linksWithStem: countLinks('withStem'),
    linksWithoutSummary: countLinks('withoutSummary'),
    heldBytes: snapshots.map(({ pages }) => PAGE * pages.filter((page) => holders.get(page) === 1).length),
  }
}
