import { isUtf8 } from 'node:buffer'
import { type Command, Option } from 'commander'
import { BOUND_NAMES, type KeyBounds } from '../../store/range.js'
import { defineCommand } from '../arguments/define.js'
import { collectionOption, ON_A_STORE, type StoreFlags } from '../arguments/flags.js'
import { addBoundOptions, boundsFromArguments, hexOption, tupleOption } from '../arguments/keys.js'
import { parseCount } from '../arguments/parsers.js'
import { keyspaceOf } from '../files/keyspace.js'
import { withFile } from '../files/open.js'
import { openByteStore, viewOpener } from '../files/view.js'
import { keyToJson, tupleToJson } from '../json/keys.js'
import { describeKey, describeTuple, isShortened } from '../output/keys.js'
import { report, warn } from '../output/print.js'
import { chooseDestination, type Destination, writePieces } from '../streams/destination.js'

interface ListFlags extends StoreFlags, KeyBounds<string> {
  count?: boolean
  limit?: number
  reverse?: boolean
  collections?: boolean
}

export function addList(program: Command): void {
  const collections = new Option('--collections', 'list the names of the collections instead')
  const command = defineCommand(program, {
    name: 'list',
    summary: 'List keys, in the order of their bytes',
    details: 'One to a line. For keys that may hold a line break, give --json or --hex.',
    examples: [
      'pageseal list app.pgs --prefix user: --limit 10',
      `pageseal list app.pgs --tuple --prefix '["due"]' --count`,
      'pageseal list app.pgs --collections',
    ],
    ...ON_A_STORE,
  })
  addBoundOptions(command)
    .option('--limit <count>', 'no more than this many', parseCount)
    .option('--reverse', 'start from the last')
    .option('--count', 'print only how many keys there are')
    .addOption(collectionOption())
    .addOption(collections.conflicts(['collection', ...BOUND_NAMES, 'limit', 'reverse', 'count', 'tuple']))
    .addOption(hexOption())
    .addOption(tupleOption())
    .action(list)
}

async function list(path: string, flags: ListFlags): Promise<void> {
  const range = { ...boundsFromArguments(flags), limit: flags.limit, reverse: flags.reverse }
  const destination = chooseDestination(undefined, [path, flags.overlay, flags.keyFile])
  await withFile(path, { store: viewOpener(openByteStore, flags) }, { ...flags, readOnly: true }, ({ shown }) => {
    const keyspace = keyspaceOf(shown, flags.collection)
    if (flags.count) {
      const count = keyspace.count(range)
      return report(flags, { file: path, count }, [String(count)])
    }
    const keys = flags.collections ? shown.collections().map((name) => Buffer.from(name)) : keyspace.rangeKeys(range)
    if (flags.json) return destination.fill((write) => writePieces(asJson(path, keys, flags), write))
    if (destination.isTerminal && !flags.hex && !flags.tuple) return showOnTerminal(keys, destination)
    return destination.fill((write) => writePieces(asLines(keys, flags), write))
  })
}

function* asJson(path: string, keys: Iterable<Buffer>, flags: ListFlags): Generator<string> {
  let count = 0
  yield `{"file":${JSON.stringify(path)},"${flags.collections ? 'collections' : 'keys'}":[`
  for (const key of keys) {
    yield `${count++ === 0 ? '' : ','}${flags.hex ? `"${key.toString('hex')}"` : keyToJson(key, flags)}`
  }
  yield ']}\n'
}

function* asLines(keys: Iterable<Buffer>, { hex, tuple }: ListFlags): Generator<string | Buffer> {
  for (const key of keys) {
    if (tuple) yield describeTuple(key)
    else yield hex ? key.toString('hex') : key
    yield '\n'
  }
}

async function showOnTerminal(keys: Iterable<Buffer>, destination: Destination): Promise<void> {
  let areTuples: boolean | undefined
  function* lines(): Generator<string> {
    for (const key of keys) {
      const text = isUtf8(key) ? key.toString() : undefined
      if (text === undefined && areTuples !== false) areTuples = tupleToJson(key) !== undefined
      // A key with a line break could pass for two.
      const isPlain = text !== undefined && !isShortened(key) && !/^$|^"|^0x|\p{Cc}/u.test(text)
      yield `${isPlain ? text : describeKey(key)}\n`
    }
  }
  await destination.fill((write) => writePieces(lines(), write))
  if (areTuples) warn('These look like tuple keys; give --tuple to see their parts')
}
