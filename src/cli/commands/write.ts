import type { Command } from 'commander'
import { openRegion } from '../../pager/open-region.js'
import type { Region } from '../../pager/region.js'
import { defineCommand } from '../arguments/define.js'
import { parsePath, parseSize } from '../arguments/parsers.js'
import { CommandError } from '../failure.js'
import { Feeder } from '../feeder/feeder.js'
import type { Openers } from '../files/handles.js'
import { withFile } from '../files/open.js'
import { refuseViews, type ViewFlags } from '../files/view.js'
import { onInterrupt } from '../interrupt.js'
import { type JsonFlag, report, warn } from '../output/print.js'
import { type Advance, withProgress } from '../output/progress.js'
import { describeSize } from '../output/units.js'
import type { SecretFlags } from '../secrets/sources.js'
import { type Input, openInput } from '../streams/input.js'

interface WriteFlags extends JsonFlag, SecretFlags, ViewFlags {
  offset: number
  length?: number
}

export function addWrite(program: Command): void {
  defineCommand(program, {
    name: 'write',
    summary: 'Encrypt a file or a pipe into a region or volume',
    details: 'The bytes are durable when it ends. A volume takes all of them or none.',
    examples: ['pageseal write notes.pgs notes.txt', 'tar c papers | pageseal write notes.pgs --offset 1M'],
    file: 'a region or volume',
    secret: true,
    views: true,
  })
    .argument('[input]', 'the file to take the bytes from (default: standard input)', parsePath)
    .option('--offset <size>', 'where to start', parseSize, 0)
    .option('--length <size>', 'take no more than this much of the input', parseSize)
    .action(write)
}

async function write(path: string, source: string | undefined, flags: WriteFlags): Promise<void> {
  const { offset } = flags
  const input = await openInput(source, flags.overlay ?? path, flags.keyFile)
  const openers: Openers<Region | Feeder> = {
    region(target, options) {
      refuseViews(flags)
      return openRegion(target, options)
    },
    volume: Feeder.opener({ content: 'volume', offset }, flags),
  }
  const tally = { written: 0 }
  await withFile(path, openers, flags, (target) => {
    if (input.isTerminal) warn('Reading from the terminal; end with Ctrl-D')
    const work = async (advance?: Advance): Promise<void> => {
      const chunks = chunksThatFit(input, target, flags, tally, advance)
      if (target instanceof Feeder) {
        await target.feed(chunks)
        return
      }
      const tell = (): void => warn(`Interrupted after ${describeSize(tally.written)} at offset ${offset}`)
      await onInterrupt(tell, async () => {
        for await (const bytes of chunks) target.write(offset + tally.written, bytes)
      })
    }
    return input.isTerminal ? work() : withProgress('Writing', work)
  })
  const line = `Wrote ${describeSize(tally.written)} at offset ${offset}`
  await report(flags, { file: path, offset, length: tally.written }, [line])
}

/** Adds each chunk to `tally` only once the caller has written it and asks for the next. */
async function* chunksThatFit(
  input: Input,
  target: Region | Feeder,
  { offset, length: limit = Infinity }: WriteFlags,
  tally: { written: number },
  advance?: Advance,
): AsyncGenerator<Buffer> {
  const isVolume = target instanceof Feeder
  const room = target.size - offset
  const most = Math.min(input.sizeBytes ?? Infinity, limit)
  const expected = most === Infinity ? undefined : most
  const refuse = (what: string): CommandError => {
    const outcome =
      isVolume || tally.written === 0 ? 'Nothing was written' : `Its first ${tally.written} bytes were written`
    const kind = isVolume ? 'volume' : 'region'
    const space = `the ${kind} has ${target.size} bytes, so ${Math.max(room, 0)} from offset ${offset}`
    return new CommandError('OUT_OF_RANGE', `${what}: ${space}. ${outcome}`)
  }
  if (room < 0) throw refuse('The offset is past the end')
  if (expected !== undefined && expected > room) throw refuse(`The input of ${expected} bytes does not fit`)
  if (limit === 0) return
  for await (const chunk of input.chunks()) {
    const bytes = chunk.subarray(0, Math.min(chunk.length, limit - tally.written))
    if (tally.written + bytes.length > room) throw refuse('The input does not fit')
    yield bytes
    tally.written += bytes.length
    advance?.(tally.written, expected)
    if (tally.written === limit) return
  }
}
