import assert from 'node:assert/strict'
import { createRequire } from 'node:module'
import Keyv from 'keyv'
import { KeyvPageseal } from 'pageseal/keyv'
import { PagesealLevel } from 'pageseal/level'

assert.equal(createRequire(import.meta.url)('pageseal/level').PagesealLevel, PagesealLevel)
const db = new PagesealLevel(':memory:', { key: new Uint8Array(32).fill(1) })
await db.put('a', 'level')
const keyv = new Keyv(new KeyvPageseal(db.store))
await keyv.set('a', 'keyv')
console.log(db.getSync('a'), await keyv.get('a'))
await db.close()
