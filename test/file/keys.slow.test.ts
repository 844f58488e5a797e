import fs from 'node:fs'
import { describe, expect, test } from 'vitest'
import { attachRegion, restoreHeader } from '../../src/index.js'
import { readHeader } from '../../src/luks/header/header.js'
import { unlock } from '../../src/luks/keyslots/unlock.js'
import { arrayMedium, editJson } from '../luks/support.js'
import { inChild } from '../support/jobs.js'
import {
  CHEAP,
  contentOf,
  create,
  edit,
  expectBytes,
  failure,
  hashOf,
  holds,
  KEY,
  marked,
  MARKER,
  MODES,
  open,
  PAGE,
  snapshot,
  thrownBy,
} from '../support/region.js'

const CONTENT = marked(20 * PAGE + 1)
const SECOND = { passphrase: 'second' }
const opens = (path, secret) =>
  contentOf(snapshot(path), { readOnly: true, ...secret }).then(
    (content) => content.equals(CONTENT),
    ({ code }) => code,
  )

async function volumeKeyOf(path) {
  const medium = arrayMedium(fs.readFileSync(path))
  return (await unlock(medium, readHeader(medium), { key: KEY })).volumeKey
}

describe.each(MODES)('%s', (mode) => {
  async function fresh() {
    const path = await create(CONTENT, { mode, runPages: 8, maxSize: 100 * PAGE })
    return { path, region: await open(path) }
  }

  test('keyslots are added, ranked, changed and removed', async () => {
    const {
      path,
      region: { keys },
    } = await fresh()
    await expect(keys.remove(0)).rejects.toMatchObject(failure('PROTECTED'))
    expect(await Promise.all([keys.add({ ...SECOND, kdf: CHEAP }), keys.add({ key: marked(32) })])).toEqual([1, 2])
    await keys.setPriority(1, 'prefer')
    expect(keys.list()).toMatchObject([{ slot: 0 }, { slot: 1, priority: 'prefer', kdf: CHEAP }, { slot: 2 }])
    await keys.remove(2)
    await expect(keys.remove(2)).rejects.toMatchObject(failure('NOT_FOUND'))
    for (const passphrase of ['third', 'fourth']) await keys.change({ passphrase, kdf: CHEAP })
    const secrets = [{}, { key: marked(32) }, { passphrase: 'third' }, SECOND, { passphrase: 'fourth' }]
    expect(await Promise.all(secrets.map((secret) => opens(path, secret)))).toEqual([
      'WRONG_KEY',
      'WRONG_KEY',
      'WRONG_KEY',
      true,
      true,
    ])
  })

  test('close waits for a change that was asked for before it', async () => {
    const { path, region } = await fresh()
    await Promise.all([region.keys.add({ ...SECOND, kdf: CHEAP }), region.close()])
    expect(await opens(path, SECOND)).toBe(true)
  })

  test('a rotation reports progress, and leaves nothing under the old key', async () => {
    const { path, region } = await fresh()
    const [oldKey, backup, oldBytes] = [await volumeKeyOf(path), region.keys.backupHeader(), fs.readFileSync(path)]
    region.write(0, CONTENT.subarray(0, 100))
    const reports = []
    await region.keys.rotate({ onProgress: (progress) => reports.push(progress) })
    expect(reports).toEqual([8, 16, 21].map((pagesDone) => ({ pagesDone, pageCount: 21 })))
    expectBytes(region.read(0, region.size), CONTENT)
    await region.close()
    expect(await volumeKeyOf(path)).not.toEqual(oldKey)
    edit(path, (bytes, layout) => {
      const starts = [32_768, ...Array.from({ length: 21 }, (_, page) => layout.pageOffset(page) + 64)]
      expect(starts.filter((start) => bytes.includes(oldBytes.subarray(start, start + 32)))).toEqual([])
      expect(bytes.includes('old_key')).toBe(false)
    })
    const before = hashOf(path)
    await expect(restoreHeader(path, backup, { key: KEY })).rejects.toMatchObject({ name: 'PagesealError' })
    expect([hashOf(path), await opens(path, {})]).toEqual([before, true])
  })

  test('a rotation never drops a keyslot unasked', async () => {
    const { path, region } = await fresh()
    await region.keys.add({ ...SECOND, kdf: CHEAP })
    const before = hashOf(path)
    await expect(region.keys.rotate()).rejects.toMatchObject(failure('PROTECTED'))
    expect(hashOf(path)).toBe(before)
    expect(region.read(0, 1)).toHaveLength(1)
    await region.keys.rotate({ secrets: [SECOND] })
    expect(await opens(path, SECOND)).toBe(true)
    await region.keys.rotate({ dropOthers: true })
    expect([await opens(path, SECOND), await opens(path, {})]).toEqual(['WRONG_KEY', true])
  })

  test('a rotation refuses while a thread is attached, and voids old tickets', async () => {
    const { region } = await fresh()
    const shared = region.share()
    const guest = await attachRegion(shared)
    await expect(region.keys.rotate()).rejects.toMatchObject(failure('LOCKED'))
    await guest.close()
    await region.keys.rotate({
      onProgress: () => expect(thrownBy(() => region.share())).toMatchObject(failure('LOCKED')),
    })
    await expect(attachRegion(shared)).rejects.toMatchObject(failure('CLOSED'))
    await using next = await attachRegion(region.share())
    expectBytes(next.read(0, next.size), CONTENT)
  })

  test('a rotation that its callback has stopped goes on at the next call', async () => {
    const { path, region } = await fresh()
    await expect(region.keys.rotate({ onProgress: () => expect.fail('stop') })).rejects.toThrow('stop')
    await region.keys.add({ ...SECOND, kdf: CHEAP })
    await region.keys.rotate()
    expectBytes(region.read(0, region.size), CONTENT)
    expect(await opens(path, SECOND)).toBe(true)
  })

  test.each(['close', 'exit', 'SIGKILL'])('after a %s in mid-rotation it can be read, and resumes', async (ending) => {
    const path = await create(CONTENT, { mode, runPages: 8 })
    const job = async ({ openRegion, KEY, path, ending }) => {
      const region = await openRegion(path, { key: KEY })
      const end = {
        close: () => region.close(),
        exit: () => process.exit(),
        SIGKILL: () => process.kill(process.pid, ending),
      }
      return region.keys.rotate({ onProgress: end[ending] }).catch(({ code }) => code)
    }
    const child = inChild(job, { path, ending })
    expect((await child.ended).stderr).toBe('')
    expect(child.messages).toEqual(ending === 'close' ? ['CLOSED'] : [])
    const before = hashOf(path)
    expect(holds(path, MARKER)).toBe(false)

    const forged = snapshot(path)
    edit(forged, (bytes) =>
      editJson(
        bytes,
        ({ tokens }) => (tokens[0].old_key = Buffer.from(tokens[0].old_key, 'base64').reverse().toString('base64')),
      ),
    )
    await expect(open(forged)).rejects.toMatchObject(failure('CORRUPT', 'rotation'))

    for (const readOnly of [true, false]) {
      expect(hashOf(path)).toBe(before)
      const region = await open(path, { readOnly })
      expect(region.recovery).toMatchObject({ rotating: true, crashed: ending === 'SIGKILL' })
      expectBytes(region.read(0, region.size), CONTENT)
      await region.close()
    }
    expect([holds(path, 'old_key'), await opens(path, {})]).toEqual([false, true])
  })

  test('a backup restores a destroyed header, but only its own', async () => {
    const { path, region } = await fresh()
    const backup = region.keys.backupHeader()
    await expect(restoreHeader(path, backup, { key: KEY })).rejects.toMatchObject(failure('LOCKED'))
    await region.close()
    edit(path, (bytes, _layout, end) => bytes.fill(0, 0, end))
    const before = hashOf(path)
    const other = (await fresh()).region.keys.backupHeader()
    await expect(restoreHeader(path, other, { key: KEY })).rejects.toMatchObject({ name: 'PagesealError' })
    await expect(restoreHeader(path, backup, SECOND)).rejects.toMatchObject(failure('WRONG_KEY'))
    expect(hashOf(path)).toBe(before)
    await restoreHeader(path, backup, { key: KEY })
    expectBytes(await contentOf(path), CONTENT)
    expect(holds(path, 'pageseal-in-use')).toBe(false)
  })
})

test('a sealed region is read, written and grown during a rotation', async () => {
  const path = await create(CONTENT, { runPages: 2 })
  const region = await open(path, { maxPlaintextBytes: 4 * PAGE })
  let model = Buffer.from(CONTENT)
  const onProgress = ({ pagesDone }) => {
    for (const offset of [7, ((pagesDone * 7) % 18) * PAGE + 7]) {
      region.write(offset, marked(2 * PAGE, pagesDone))
      model.set(marked(2 * PAGE, pagesDone), offset)
    }
    region.grow(region.size + 3000)
    model = Buffer.concat([model], region.size)
    expectBytes(region.read(0, region.size), model)
  }
  await region.keys.rotate({ onProgress })
  await region.close()
  expect(model.length).toBeGreaterThan(CONTENT.length)
  expectBytes(await contentOf(path), model)
})

test('an in-place region is exclusive during a rotation, and holds no plaintext', async () => {
  const path = await create(CONTENT, { mode: 'in-place' })
  const region = await open(path)
  region.read(0, PAGE)
  const seen = []
  await region.keys.rotate({ onProgress: () => seen.push(thrownBy(() => region.read(0, 1)).code, holds(path, MARKER)) })
  expect(seen).toEqual(['LOCKED', false])
  expectBytes(region.read(0, region.size), CONTENT)
})
