import fs from 'node:fs'
import { load, revive } from './host.js'

const { source, input } = JSON.parse(process.argv[2])
// Written at once, so that a kill cannot take back what was said.
const send = (message) => fs.writeSync(1, `${JSON.stringify(message)}\n`)
const result = await revive(source)({ ...(await load(input)), ...input, send })
if (result !== undefined) send(result)
