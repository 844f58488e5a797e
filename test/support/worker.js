import { parentPort, workerData } from 'node:worker_threads'
import { load, revive } from './host.js'

const { source, input } = workerData
const send = (message) => parentPort.postMessage(message)
const receive = () => new Promise((resolve) => parentPort.once('message', resolve))
send(await revive(source)({ ...(await load(input)), ...input, send, receive }))
