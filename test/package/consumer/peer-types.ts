import type { AbstractLevel } from 'abstract-level'
import { Keyv, type KeyvStoreAdapter } from 'keyv'
import { KeyvPageseal } from 'pageseal/keyv'
import { PagesealLevel } from 'pageseal/level'

export function use(key: Uint8Array): unknown[] {
  const db = new PagesealLevel<string, number>('app.pgs', { key, valueEncoding: 'json', durability: 'lazy' })
  const general: AbstractLevel<Buffer | Uint8Array | string, string, number> = db
  const value: number | undefined = db.getSync('a', { snapshot: db.snapshot() })
  const adapter: KeyvStoreAdapter = new KeyvPageseal('cache.pgs', { key })
  return [general, value, adapter, new Keyv(new KeyvPageseal(db.store))]
}
