import { parseOptions } from '../../file/options.js'
import { Connection } from '../../handle/connection.js'
import { MISSING_BASE } from '../../history/overlay.js'
import type { Rules } from '../../history/rules.js'
import type { Content } from '../../scm/superblock.js'
import { STORE_MODEL } from '../../store/page-model.js'
import { openTransactional } from '../../transactions/open.js'
import { VOLUME_MODEL } from '../../volume/sectors.js'
import type { Handle, Opener } from './handles.js'

export interface BareFile extends Handle {
  policy(): Rules
}

/** Opens a volume, store or overlay without its data. So an overlay needs no base, and no checkpoint is made. */
export function bareOpener(content: Content): Opener<BareFile> {
  return async (path, options) => {
    const transactions = await openTransactional(path, parseOptions(options, []), {
      content,
      durability: 'sync',
      initial: undefined,
      model: content.startsWith('store') ? STORE_MODEL : VOLUME_MODEL,
      base: content.endsWith('overlay') ? MISSING_BASE : undefined,
    })
    const connection = new Connection(transactions)
    const { keys } = connection
    return {
      keys,
      recovery: transactions.vault.recovery,
      commit: transactions.head.commit,
      policy: () => connection.rules,
      close: () => connection.close(),
    }
  }
}
