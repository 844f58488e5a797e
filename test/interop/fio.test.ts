import { expect, test } from 'vitest'
import { workspace } from '../cli/support.js'

/** A space stands for a line end. */
const FILES = {
  patterns: `[global] size=256k ioengine=psync iodepth=1 thread stonewall [read] [write] rw=write bs=16k end_fsync=1
    [randread] rw=randread size=10000 [randwrite] rw=randwrite fsync=8 percentile_list=50:99.9 description=syncs`,
  amounts: `[global] size=128k [loops] loops=3 [more] rw=randread io_size=300000 [less] io_size=10000
    [units] size=1MiB bs=10KiB [iec] size=1MiB bs=16KiB kb_base=1000 [zipf] rw=randread random_distribution=zipf:1.2`,
  groups: `[global] size=64k [apart] numjobs=2 [joined] stonewall numjobs=3 group_reporting rw=write
    [also] group_reporting [shared] new_group numjobs=2 filename=data offset=64k offset_increment=64k`,
  verify: `[global] size=128k verify=crc32c [fill] filename=data rw=randwrite loops=2
    [unchecked] rw=write do_verify=0 [check] stonewall filename=data rw=randread`,
}

async function both(text) {
  const [ours, theirs] = [workspace(), workspace()]
  for (const w of [ours, theirs]) w.put('jobs.fio', text.replace(/\s+/g, '\n'))
  const runs = await Promise.all([
    ours.run('bench --output-format=json jobs.fio'),
    theirs.launch('fio', ['--output-format=json', 'jobs.fio']).done,
  ])
  return runs.map(({ status, stdout, stderr }) => {
    expect(status, stderr).toBe(0)
    return JSON.parse(stdout.slice(stdout.indexOf('{')))
  })
}

/** Every field's path and type, but for our own additions. */
function fields(value, path = '') {
  if (typeof value !== 'object') return [`${path}: ${typeof value}`]
  return Object.entries(value).flatMap(([key, inner]) => (key === 'pageseal' ? [] : fields(inner, `${path}/${key}`)))
}

const counts = ({ jobname, groupid, read, write, sync }) => ({
  jobname,
  groupid,
  syncs: sync.total_ios,
  directions: [read, write].map((side) => [side.total_ios, side.io_bytes, side.io_kbytes, side.clat_ns.N]),
  percentiles: [read, write].map((side) => Object.keys(side.clat_ns.percentile ?? {})),
})

test.each(Object.entries(FILES))("%s: fio's counts, under fio's names", async (_, text) => {
  const [ours, theirs] = await both(text)
  expect(ours.jobs.map(counts)).toEqual(theirs.jobs.map(counts))
  const known = new Set(fields(theirs))
  expect(fields(ours).filter((field) => !known.has(field))).toEqual([])
})

test('a mixed job has the same total and about the same mix, in the same units', async () => {
  for (const report of await both('[global] size=1m bs=1k rwmixread=75 [a] rw=rw [b] rw=randrw')) {
    expect(report.jobs).toHaveLength(2)
    for (const { read, write } of report.jobs) {
      expect(read.total_ios + write.total_ios).toBe(1024)
      expect(Math.abs(read.total_ios / 1024 - 0.75)).toBeLessThan(0.06)
      expect(read.bw).toBe(Math.floor(read.bw_bytes / 1024))
      expect(Math.abs((read.total_ios / read.iops) * 1000 - read.runtime)).toBeLessThan(1.01)
    }
  }
})
