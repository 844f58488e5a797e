import type { Command } from 'commander'
import { plural } from '../../base/words.js'
import { defineCommand } from '../arguments/define.js'
import { collectionOption, formatOf, formatOption, ON_A_STORE, type StoreFlags } from '../arguments/flags.js'
import { parsePath } from '../arguments/parsers.js'
import { Feeder } from '../feeder/feeder.js'
import { withStoreToFill } from '../files/new-file.js'
import type { Format } from '../json/records.js'
import { report, warn } from '../output/print.js'
import { withProgress } from '../output/progress.js'
import { openInput } from '../streams/input.js'

export function addImport(program: Command): void {
  defineCommand(program, {
    name: 'import',
    summary: 'Add keys and values from JSON Lines or a JSON object',
    details: 'It is one transaction: an error or Ctrl-C changes nothing. A missing store is made.',
    examples: [
      'pageseal import app.pgs config.json',
      `echo '{"key":"theme","value":"dark"}' | pageseal import app.pgs`,
    ],
    ...ON_A_STORE,
  })
    .argument('[input]', 'the file to read (default: standard input)', parsePath)
    .addOption(formatOption())
    .addOption(collectionOption('where the entries that name no collection go'))
    .action(importInto)
}

async function importInto(
  path: string,
  source: string | undefined,
  flags: StoreFlags & { format?: Format },
): Promise<void> {
  const input = await openInput(source, flags.overlay ?? path, flags.keyFile)
  const job = { content: 'store', format: formatOf(source, flags.format), collection: flags.collection } as const
  const tally = await withStoreToFill(path, Feeder.opener(job, flags), flags, (feeder) => {
    if (input.isTerminal) {
      warn('Reading from the terminal; end with Ctrl-D')
      return feeder.feed(input.chunks())
    }
    return withProgress('Importing', (advance) => {
      return feeder.feed(input.chunks(), (bytes, entries) => advance(bytes, input.sizeBytes, plural(entries, 'value')))
    })
  })
  const notes = [`Imported ${plural(tally.entries, 'value')}`]
  if (tally.expired > 0) notes.push(`skipped ${tally.expired} that had expired`)
  if (tally.bigIntegers > 0) notes.push(`${plural(tally.bigIntegers, 'integer')} past 2^53 kept as BigInt`)
  await report(flags, { file: path, ...tally }, [notes.join('; ')])
}
