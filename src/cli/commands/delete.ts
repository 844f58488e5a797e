import type { Command } from 'commander'
import { PagesealError } from '../../base/errors.js'
import type { Collection } from '../../store/collection.js'
import type { KeyBounds } from '../../store/range.js'
import { defineCommand } from '../arguments/define.js'
import { collectionOption, ON_A_STORE, type StoreFlags } from '../arguments/flags.js'
import { addBoundOptions, boundsFromArguments, hexOption, keyFromArgument, tupleOption } from '../arguments/keys.js'
import { CommandError } from '../failure.js'
import { keyspaceOf } from '../files/keyspace.js'
import { withFile } from '../files/open.js'
import { openByteStore, viewOpener } from '../files/view.js'
import { report } from '../output/print.js'

interface DeleteFlags extends StoreFlags, KeyBounds<string> {
  all?: boolean
}

export function addDelete(program: Command): void {
  const command = defineCommand(program, {
    name: 'delete',
    summary: 'Remove keys',
    details: 'If one of them is missing, none is removed. A range may be empty.',
    examples: [
      'pageseal delete app.pgs theme window',
      'pageseal delete app.pgs --prefix session:',
      'pageseal delete app.pgs --collection cache --all',
    ],
    ...ON_A_STORE,
  })
    .argument('[keys...]', 'the keys')
    .option('--all', "every key of the collection, or all of the store's own")
  addBoundOptions(command).addOption(collectionOption()).addOption(hexOption()).addOption(tupleOption()).action(remove)
}

async function remove(path: string, texts: string[], flags: DeleteFlags): Promise<void> {
  const bounds = boundsFromArguments(flags)
  const given: Buffer[] = Object.values(bounds)
  if ([texts.length > 0, given.length > 0, flags.all].filter(Boolean).length !== 1) {
    throw new CommandError('USAGE', 'Give either keys, or a range such as --prefix, or --all')
  }
  // A shell variable that is not set must not select every key.
  if (given.some((bound) => bound.length === 0)) {
    throw new CommandError('USAGE', 'A prefix or bound is empty; to remove every key, give --all')
  }
  const keys = texts.map((text) => keyFromArgument(text, flags))
  const commit = await withFile(path, { store: viewOpener(openByteStore, flags) }, flags, ({ shown }) => {
    const keyspace = keyspaceOf(shown, flags.collection)
    // Outside a transaction, a clear may use all of the space that is reserved for a full disk.
    if (keys.length === 0) keyspace.clear(bounds)
    else shown.transaction(() => removeEach(keyspace, keys))
    return shown.commit
  })
  await report(flags, { file: path, commit }, [])
}

function removeEach(keyspace: Collection<unknown, Buffer>, keys: readonly Buffer[]): void {
  const missing = keys.findIndex((key) => !keyspace.has(key))
  if (missing >= 0) {
    const which = keys.length === 1 ? '' : ` as number ${missing + 1} of those given; nothing was removed`
    throw new PagesealError('NOT_FOUND', `There is no such key${which}`)
  }
  for (const key of keys) keyspace.delete(key)
}
