import { extname } from 'node:path'
import type { Command } from 'commander'
import { quote } from '../../base/arguments.js'
import { hasCode, PagesealError } from '../../base/errors.js'
import { plural } from '../../base/words.js'
import type { Encoded } from '../../store/encoding/codecs.js'
import { defineCommand } from '../arguments/define.js'
import { collectionOption, formatOf, formatOption, ON_A_STORE, type StoreFlags } from '../arguments/flags.js'
import { tupleOption } from '../arguments/keys.js'
import { parsePath } from '../arguments/parsers.js'
import { frozenStoreOpener } from '../files/frozen.js'
import { decodeStored, storedBytesOf, storedKeyspaceOf } from '../files/keyspace.js'
import { withFile } from '../files/open.js'
import type { ByteStore } from '../files/view.js'
import { type EntrySource, type Format, type OutgoingEntry, writeEntries } from '../json/records.js'
import { TAG, toJson } from '../json/tagged.js'
import { report, warn } from '../output/print.js'
import { withProgress } from '../output/progress.js'
import { chooseDestination, writePieces } from '../streams/destination.js'

interface Tally {
  entries: number
  /** How many of the entries are written as their stored bytes. */
  unreadable: number
}

/** File extensions that suggest JSON, JSON Lines or no particular format. Any other gets a warning. */
const FITTING_NAME = /^(|\.(json|jsonl|ndjson|ldjson|txt|out|log|bak|backup|dump|export|tmp|\d+))$/i

export function addExport(program: Command): void {
  defineCommand(program, {
    name: 'export',
    summary: 'Write all keys and values as JSON Lines or a JSON object',
    details: 'The output is plaintext. Importing it gives the same keys, values, expiries and collections.',
    examples: ['pageseal export app.pgs config.json', 'pageseal export app.pgs --snapshot monday | jq .key'],
    ...ON_A_STORE,
  })
    .argument('[output]', 'a new file, made with mode 0600 (default: standard output)', parsePath)
    .addOption(formatOption())
    .addOption(collectionOption('only this collection, without its name'))
    .addOption(tupleOption('write tuple keys by their parts, and not as bytes'))
    .action(exportFrom)
}

async function exportFrom(
  path: string,
  output: string | undefined,
  flags: StoreFlags & { format?: Format },
): Promise<void> {
  const destination = chooseDestination(output, [path, flags.overlay, flags.keyFile])
  const format = formatOf(output, flags.format)
  const tally: Tally = { entries: 0, unreadable: 0 }
  if (!FITTING_NAME.test(extname(destination.path ?? ''))) {
    const written = format === 'json' ? 'one JSON object' : 'JSON Lines'
    warn(`${quote(output as string)} will hold ${written} in plaintext, whatever its name; export writes only JSON`)
  }
  await withFile(path, { store: frozenStoreOpener(flags) }, { ...flags, readOnly: true }, ({ shown }) => {
    const pieces = writeEntries(entriesOf(shown, flags.collection, tally), format, flags)
    const work = (): Promise<void> => destination.fill((write) => writePieces(pieces, write))
    return destination.sharesTerminal ? work() : withProgress('Exporting', work)
  })
  if (destination.path !== undefined) {
    const line = `Exported ${plural(tally.entries, 'value')} to ${quote(destination.path)}`
    await report(flags, { file: path, output, entries: tally.entries }, [line])
  }
  if (tally.unreadable === 0) return
  // The keys are secret, so the message says how to find them in the output.
  const problem = `${plural(tally.unreadable, 'value')} of ${tally.entries} cannot be rebuilt here`
  const remedy = `The export is complete, and has each as {"${TAG}":"stored",...}, which import takes back`
  throw new PagesealError('UNSUPPORTED', `${problem}. ${remedy}`)
}

/** Undefined if the value cannot be rebuilt, or is too long or too deep to spell out. */
function tryToJson(read: () => unknown): string | undefined {
  try {
    return toJson(read())
  } catch (error) {
    if (hasCode(error, 'UNSUPPORTED') || error instanceof RangeError) return undefined
    throw error
  }
}

function entriesOf(store: ByteStore, only: string | undefined, tally: Tally): EntrySource {
  const names = store.collections()
  // A misspelt name must not give an export that looks complete.
  if (only !== undefined && !names.includes(only)) throw new PagesealError('NOT_FOUND', 'There is no such collection')
  const spell = (stored: Encoded): string => {
    tally.entries++
    const json = tryToJson(() => decodeStored(stored))
    if (json === undefined) tally.unreadable++
    return json ?? toJson(storedBytesOf(stored))
  }
  function* entriesIn(name: string | null, collection: string | null): Generator<OutgoingEntry> {
    for (const [key, expiry, stored] of storedKeyspaceOf(store, name).rangeWithExpiries({})) {
      yield { collection, key, expiry, valueToJson: () => spell(stored) }
    }
  }
  return {
    own: () => entriesIn(only ?? null, null),
    *inCollections() {
      if (only === undefined) for (const name of names) yield* entriesIn(name, name)
    },
  }
}
