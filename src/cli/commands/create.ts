import { type Command, Option } from 'commander'
import { quote } from '../../base/arguments.js'
import { openRegion } from '../../pager/open-region.js'
import { MAX_BYTES, MAX_LANES, type Mode } from '../../scm/layout.js'
import { openVolume } from '../../volume/volume.js'
import { defineCommand } from '../arguments/define.js'
import { parseCount, parseSize } from '../arguments/parsers.js'
import { CommandError } from '../failure.js'
import type { Opener } from '../files/handles.js'
import { createFile } from '../files/new-file.js'
import { openByteStore } from '../files/view.js'
import { type JsonFlag, report } from '../output/print.js'
import { describeSize, formatSize } from '../output/units.js'
import { addKdfOptions, type KdfFlags } from '../secrets/kdf-flags.js'
import type { SecretFlags } from '../secrets/sources.js'

const TYPES = ['store', 'volume', 'region'] as const
type Type = (typeof TYPES)[number]

interface CreateFlags extends JsonFlag, SecretFlags, KdfFlags {
  type?: Type
  size?: number
  mode: Mode
  maxSize?: number
  lanes?: number
}

export function addCreate(program: Command): void {
  const type = new Option('--type <type>', 'what it holds (default: a region with --size, else a store)')
  const mode = new Option('--mode <mode>', "in-place keeps a region's pages in use as plaintext in the file")
  const command = defineCommand(program, {
    name: 'create',
    summary: 'Make a new encrypted store, volume or region',
    details: 'It never overwrites a file. A key file of exactly 32 bytes is taken for a random key.',
    examples: [
      'pageseal create app.pgs',
      'pageseal create disk.pgs --type volume --size 10G',
      'pageseal create m.pgs --size 1GiB --mode in-place --key-file key',
    ],
    file: 'the file to make',
    secret: true,
  })
    .addOption(type.choices(TYPES))
    .option('--size <size>', 'the bytes that a volume or region holds, such as 64k or 1GiB', parseSize)
    .addOption(mode.choices(['sealed', 'in-place']).default('sealed'))
    .option('--max-size <size>', 'the size that a program can grow a region to', parseSize)
    .option('--lanes <count>', 'the threads that can use a region at once (default: 16)', parseCount)
  addKdfOptions(command).action(create)
}

async function create(path: string, flags: CreateFlags): Promise<void> {
  const { size, mode, maxSize, lanes, type = size === undefined ? 'store' : 'region' } = flags
  checkGeometry(type, flags)
  const openers: Record<Type, Opener> = {
    store: openByteStore,
    volume: (target, options) => openVolume(target, { ...options, size }),
    region: (target, options) => openRegion(target, { ...options, size, mode, maxSize, lanes }),
  }
  await createFile(path, flags, openers[type], () => {})
  const line = `Created ${quote(path)}: ${mode} ${type}${size === undefined ? '' : ` of ${describeSize(size)}`}`
  await report(flags, { file: path, content: type, mode, sizeBytes: size }, [line])
}

/** The library checks these too, but only once the passphrase has been typed twice. */
function checkGeometry(type: Type, flags: CreateFlags): void {
  const { size, mode, maxSize = MAX_BYTES, lanes = 1 } = flags
  if (type !== 'region' && (mode !== 'sealed' || (flags.maxSize ?? flags.lanes) !== undefined)) {
    throw new CommandError('USAGE', '--mode, --max-size and --lanes are for a region, which needs --size')
  }
  if (type === 'store' && size !== undefined)
    throw new CommandError('USAGE', 'A store grows by itself; leave out --size')
  if (type !== 'store' && size === undefined) throw new CommandError('USAGE', `A ${type} needs --size`)
  if (type !== 'region' || size === undefined) return
  if (Math.max(size, maxSize) > MAX_BYTES) {
    throw new CommandError('USAGE', `A region holds at most ${formatSize(MAX_BYTES)}`)
  }
  if (maxSize < Math.max(size, 1)) throw new CommandError('USAGE', '--max-size must be at least --size, and not 0')
  if (lanes < 1 || lanes > MAX_LANES) throw new CommandError('USAGE', `--lanes must be from 1 to ${MAX_LANES}`)
}
