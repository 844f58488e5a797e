// Uses each part of the package once, and prints the engine and how often the store has been opened.
import assert from 'node:assert/strict'

export async function exercise({ openRegion, openStore, openVolume, PagesealError }, { explore }, keyv) {
  const key = new Uint8Array(32).fill(1)
  const options = { passphrase: 'a passphrase', kdf: { memoryKiB: 1024 } }
  const store = await openStore('app.pgs', options)
  const opens = (store.get('opens') ?? 0) + 1
  store.put('opens', opens)
  await assert.rejects(openStore('app.pgs', options), (error) => error instanceof PagesealError)
  const cache = new keyv.KeyvPageseal(store)
  await cache.set('a', 'b')
  assert.equal(await cache.get('a'), 'b')
  assert.equal((await store.verify()).ok, true)
  const { engine } = store.stats()
  await store.close()

  for (const open of [
    () => openRegion('sealed.pgs', { key, size: 65536 }),
    () => openRegion('in-place.pgs', { key, size: 65536, mode: 'in-place' }),
    () => openVolume('volume.pgs', { key, size: 65536 }),
  ]) {
    const bytes = await open()
    assert.equal(bytes.read(5000, 1)[0], opens - 1)
    bytes.write(5000, Uint8Array.of(opens))
    await bytes.close()
  }

  const report = await explore({
    model: 'pmem',
    size: 4096,
    workload: (medium, mark) => (medium.storeWord(0, 1n), mark('stored')),
    check: (medium, marks) => assert.ok(marks.length === 0 || medium.loadWord(0) === 1n),
  })
  assert.ok(report.failure)
  console.log(JSON.stringify({ engine, opens, node: parseInt(process.versions.node) }))
}
