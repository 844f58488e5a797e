import { parseOptions } from '../../file/options.js'
import { Connection } from '../../handle/connection.js'
import type { Rules } from '../../history/rules.js'
import type { Content } from '../../scm/superblock.js'
import { openTransactional } from '../../transactions/open.js'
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
    })
    const connection = new Connection(transactions)
    const { keys } = connection
    return {
      keys,
      recovery: transactions.vault.recovery,
      policy: () => connection.rules,
      close: () => connection.close(),
    }
  }
}
