import type { Command } from 'commander'
import { quote } from '../../base/arguments.js'
import { PagesealError } from '../../base/errors.js'
import { defineCommand } from '../define.js'
import { chooseDestination, writePieces } from '../destination.js'
import { keyspaceOf } from '../entries.js'
import { collectionOption, formatOf, formatOption, ON_A_STORE, type StoreFlags } from '../flags.js'
import { withFile } from '../handles.js'
import { type EntrySource, type Format, writeEntries } from '../json/records.js'
import { plural, report } from '../output.js'
import { withProgress } from '../progress.js'
import { parsePath } from '../values.js'
import { type ByteStore, openByteStore, viewOpener } from '../view.js'

export function addExport(program: Command): void {
  defineCommand(program, {
    name: 'export',
    summary: 'Write all keys and values as JSON Lines or a JSON object',
    details: 'The output is plaintext. Importing it gives the same keys, values and collections.',
    examples: ['pageseal export app.pgs config.json', 'pageseal export app.pgs --snapshot monday | jq .key'],
    ...ON_A_STORE,
  })
    .argument('[output]', 'a new file, made with mode 0600 (default: standard output)', parsePath)
    .addOption(formatOption())
    .addOption(collectionOption('only this collection, without its name'))
    .action(exportFrom)
}

async function exportFrom(
  path: string,
  output: string | undefined,
  flags: StoreFlags & { format?: Format },
): Promise<void> {
  const destination = chooseDestination(output, [path, flags.overlay, flags.keyFile])
  const tally = { entries: 0 }
  await withFile(path, { store: viewOpener(openByteStore, flags) }, { ...flags, readOnly: true }, ({ shown }) => {
    const pieces = writeEntries(entriesOf(shown, flags.collection, tally), formatOf(output, flags.format))
    const work = (): Promise<void> => destination.fill((write) => writePieces(pieces, write))
    return destination.sharesTerminal ? work() : withProgress('Exporting', work)
  })
  if (destination.path === undefined) return
  const line = `Exported ${plural(tally.entries, 'value')} to ${quote(destination.path)}`
  await report(flags, { file: path, output, ...tally }, [line])
}

function entriesOf(store: ByteStore, only: string | undefined, tally: { entries: number }): EntrySource {
  const names = store.collections()
  // A misspelt name must not give an export that looks complete.
  if (only !== undefined && !names.includes(only)) throw new PagesealError('NOT_FOUND', 'There is no such collection')
  return function* (wanted) {
    for (const name of only === undefined ? [null, ...names] : [only]) {
      const keyspace = keyspaceOf(store, name)
      const collection = only === undefined ? name : null
      for (const key of keyspace.rangeKeys()) {
        if (!wanted(collection, key)) continue
        tally.entries++
        yield { collection, key, value: keyspace.get(key) }
      }
    }
  }
}
