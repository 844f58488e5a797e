import { randomBytes } from 'node:crypto'
import { parentPort, workerData } from 'node:worker_threads'
import { attachRegion } from '../../dist/index.js'
import { recordsOf, runPass } from './patterns.js'

const region = await attachRegion(workerData)
const buffer = randomBytes(4096)
const records = recordsOf('randread', buffer.length, region.size)

parentPort.on('message', async ({ pattern, part, parts }) => {
  if (pattern === undefined) return region.close().then(() => parentPort.close())
  runPass(
    region,
    pattern,
    records.subarray((part * records.length) / parts, ((part + 1) * records.length) / parts),
    buffer,
  )
  if (pattern.endsWith('write')) region.persist()
  parentPort.postMessage('done')
})
