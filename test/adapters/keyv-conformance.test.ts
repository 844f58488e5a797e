// The suite lists sqlite3 as a dependency and never loads it. package.json overrides it, so that no install compiles it.
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite'
import Keyv from 'keyv'
import * as vitest from 'vitest'
import { KeyvPageseal } from '../../src/adapters/keyv.js'
import { openStore } from '../../src/index.js'
import { KEY } from '../support/data.js'

const store = await openStore(':memory:', { key: KEY })
vitest.afterAll(() => store.close())

keyvTestSuite(vitest, Keyv, () => new KeyvPageseal(store))
keyvIteratorTests(vitest, Keyv, () => new KeyvPageseal(store))
