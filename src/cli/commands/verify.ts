import type { Command } from 'commander'
import { quote } from '../../base/arguments.js'
import { PagesealError } from '../../base/errors.js'
import { plural } from '../../base/words.js'
import type { LostKeys } from '../../store/lost-keys.js'
import type { Damage } from '../../upkeep/damage.js'
import type { ByteRange } from '../../volume/ranges.js'
import { Volume } from '../../volume/volume.js'
import { defineCommand } from '../arguments/define.js'
import { ON_A_STORE_OR_VOLUME, type StoreFlags } from '../arguments/flags.js'
import { withFile } from '../files/open.js'
import { viewsOf } from '../files/view.js'
import { keyAsData } from '../json/keys.js'
import { describePlace, describeRange } from '../output/describe.js'
import { describeKey } from '../output/keys.js'
import { report } from '../output/print.js'
import { withProgress } from '../output/progress.js'

type Lost = LostKeys | ByteRange

export function addVerify(program: Command): void {
  defineCommand(program, {
    name: 'verify',
    summary: 'Check every page in use, and name what is damaged',
    details: 'Snapshots are checked too. It never changes the file.',
    examples: ['pageseal verify app.pgs'],
    ...ON_A_STORE_OR_VOLUME,
    views: true,
  }).action(verify)
}

async function verify(path: string, flags: StoreFlags): Promise<void> {
  const access = { ...flags, readOnly: true }
  const { damaged, commit, isVolume } = await withFile(path, viewsOf(flags), access, async ({ shown, commit }) => {
    const { damaged } = await withProgress<{ damaged: readonly Damage<Lost>[] }>('Verifying', () => shown.verify())
    return { damaged, commit, isVolume: shown instanceof Volume }
  })
  const ok = damaged.length === 0
  const data = damaged.map((damage) => ({ ...damage, lost: damage.lost.map(lostAsData) }))
  const lines = ok ? [`${quote(path)} is intact at commit ${commit}`] : damaged.map(describeDamage)
  await report(flags, { file: path, ok, commit, damaged: data }, lines)
  if (ok) return
  const advice = isVolume ? 'Restore a backup' : 'Restore a backup, or copy what is left with "pageseal salvage"'
  throw new PagesealError('CORRUPT', `${quote(path)} has ${plural(damaged.length, 'damaged page')}. ${advice}`)
}

function lostAsData(lost: Lost): object {
  return Object.fromEntries(
    Object.entries(lost).map(([name, value]) => [name, Buffer.isBuffer(value) ? keyAsData(value) : value]),
  )
}

function describeDamage({ page, inBase, snapshot, part, lost }: Damage<Lost>): string {
  const where = `${inBase ? ' of the base' : ''}${snapshot === undefined ? '' : `, in snapshot ${quote(snapshot)}`}`
  const name = part === 'log' ? 'the log of recent commits' : part
  return `page ${page}${where}: ${lost.length === 0 ? name : lost.map(describeLost).join('; ')}`
}

function describeLost(lost: Lost): string {
  if ('offset' in lost) return describeRange(lost)
  const { collection, key, gte, lt } = lost
  if (collection === undefined) return 'the names of collections'
  if (key !== undefined) return `the value of ${describeKey(key)}${describePlace(collection)}`
  const bounds = `${gte ? ` from ${describeKey(gte)}` : ''}${lt ? ` before ${describeKey(lt)}` : ''}`
  return `all keys${bounds}${describePlace(collection)}`
}
