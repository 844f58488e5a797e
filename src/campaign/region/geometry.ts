import { headerBytesOf } from '../../file/create-vault.js'
import { Layout } from '../../scm/layout.js'
import { MAX_PAGES } from '../plaintext.js'
import type { Script } from './script.js'

/** The layout of the region that a script works on. */
export function layoutOf({ mode, runPages, steps, afterwards }: Script): Layout {
  const lanes = [...steps, ...afterwards].some(({ kind }) => kind === 'lanes') ? 2 : 1
  return new Layout({ mode, lanes, runPages, maxPages: MAX_PAGES }, headerBytesOf(mode))
}
