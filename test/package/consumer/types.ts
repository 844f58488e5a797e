import { openRegion, openStore, openVolume, PagesealError, type Store } from 'pageseal'
import { explore } from 'pageseal/crash'
import { KeyvPageseal } from 'pageseal/keyv'

export async function use(key: Uint8Array): Promise<unknown[]> {
  const store: Store<number> = await openStore<number>('app.pgs', { key })
  // @ts-expect-error The values are numbers.
  store.put('a', 'text')
  // @ts-expect-error The option is misspelt.
  await openStore('app.pgs', { pasphrase: '' })
  const entries: [string, number][] = [...store.snapshots.open('before').range({ prefix: 'a' })]
  const bytes: Uint8Array = (await openRegion('region.pgs', { key, size: 4096 })).read(0, 1)
  const { ok } = await (await openVolume('volume.pgs', { key, size: 4096 })).verify()
  const { states } = await explore({ model: 'disk', size: 4096, workload: (medium) => medium.fence(), check() {} })
  return [entries, bytes, ok, states, new KeyvPageseal(store), new PagesealError('IO', '').code]
}
