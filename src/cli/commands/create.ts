import fs from 'node:fs'
import { dirname } from 'node:path'
import { type Command, Option } from 'commander'
import { quote } from '../../base/arguments.js'
import { systemError } from '../../base/errors.js'
import { wipeSecret } from '../../keys/secret.js'
import { openRegion } from '../../pager/open-region.js'
import { PAGE_BYTES } from '../../scm/bytes.js'
import { MAX_LANES, MAX_PAGES, type Mode } from '../../scm/layout.js'
import { defineCommand } from '../define.js'
import { alreadyExists } from '../destination.js'
import { CommandError } from '../failure.js'
import type { Opener } from '../handles.js'
import { onInterrupt } from '../interrupt.js'
import { type JsonFlag, report } from '../output.js'
import { withProgress } from '../progress.js'
import { addKdfOptions, CURRENT, type KdfFlags, kdfOf, readNewSecret, type SecretFlags } from '../secrets.js'
import { holdsNothing } from '../survey.js'
import { describeSize, formatSize, parseCount, parseSize } from '../values.js'

interface CreateFlags extends JsonFlag, SecretFlags, KdfFlags {
  size: number
  mode: Mode
  maxSize?: number
  lanes?: number
}

const MAX_BYTES = MAX_PAGES * PAGE_BYTES

export function addCreate(program: Command): void {
  const mode = new Option('--mode <mode>', 'in-place keeps the pages in use as plaintext in the file')
  const command = defineCommand(program, {
    name: 'create',
    summary: 'Make a new encrypted region, full of zeros',
    details: 'It never overwrites a file. A key file of exactly 32 bytes is taken for a random key.',
    examples: [
      'pageseal create notes.pgs --size 64M',
      'pageseal create m.pgs --size 1GiB --mode in-place --key-file key',
    ],
    file: 'the file to make',
    secret: true,
  })
    .requiredOption('--size <size>', 'the bytes that it holds, such as 64k or 1GiB', parseSize)
    .addOption(mode.choices(['sealed', 'in-place']).default('sealed'))
    .option('--max-size <size>', 'the size that a program can grow it to', parseSize)
    .option('--lanes <count>', 'the threads that can use it at once (default: 16)', parseCount)
  addKdfOptions(command).action(create)
}

async function create(path: string, flags: CreateFlags): Promise<void> {
  const { size, mode, maxSize, lanes } = flags
  checkGeometry(flags)
  await createFile(path, flags, (target, options) => openRegion(target, { ...options, size, mode, maxSize, lanes }))
  const line = `Created ${quote(path)}: ${mode} region of ${describeSize(size)}`
  await report(flags, { file: path, content: 'region', mode, sizeBytes: size }, [line])
}

/** The library checks these too, but only once the passphrase has been typed twice. */
function checkGeometry({ size, maxSize = MAX_BYTES, lanes = 1 }: CreateFlags): void {
  if (Math.max(size, maxSize) > MAX_BYTES) {
    throw new CommandError('USAGE', `A region holds at most ${formatSize(MAX_BYTES)}`)
  }
  if (maxSize < Math.max(size, 1)) throw new CommandError('USAGE', '--max-size must be at least --size, and not 0')
  if (lanes < 1 || lanes > MAX_LANES) throw new CommandError('USAGE', `--lanes must be from 1 to ${MAX_LANES}`)
}

/** Asks for a new secret and makes a file of any kind with it. A failure or a signal leaves no file. */
export async function createFile(path: string, flags: SecretFlags & KdfFlags, open: Opener): Promise<void> {
  const kdf = kdfOf(flags)
  claim(path)
  const secret = await readNewSecret(path, flags.keyFile, CURRENT)
  const discard = (): void => (fs.existsSync(path) && holdsNothing(path) ? fs.rmSync(path) : undefined)
  try {
    // Again, since the prompt may have taken long. `open` takes the file's lock before it first yields.
    claim(path)
    const handle = await onInterrupt(discard, () => withProgress('Creating', () => open(path, { ...secret, kdf })))
    await handle.close()
  } finally {
    wipeSecret(secret)
  }
}

/** An empty file, or what an interrupted creation left, has nothing to lose. */
function claim(path: string): void {
  try {
    fs.statSync(dirname(path))
    const stats = fs.lstatSync(path, { throwIfNoEntry: false })
    if (stats === undefined) return
    if (stats.isFile() && holdsNothing(path)) return fs.chmodSync(path, 0o600)
  } catch (error) {
    throw systemError(error, `create ${quote(path)}`)
  }
  throw alreadyExists(path)
}
