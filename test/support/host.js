// Loads the built package in a worker or a child process, on a host that may lack things.
import fs from 'node:fs'
import { Worker } from 'node:worker_threads'
import * as data from './data.js'

export async function load({ withoutAddon = false, withoutProc = false }) {
  if (withoutAddon) {
    const { dlopen } = process
    process.dlopen = (module, path, ...rest) => {
      if (path.endsWith('pageseal.node')) throw new Error('the addon is missing')
      return dlopen(module, path, ...rest)
    }
  }
  if (withoutProc) {
    const { readlinkSync } = fs
    fs.readlinkSync = (path, ...rest) => readlinkSync(path.replace(/^\/proc\//, '/no-proc/'), ...rest)
  }
  const internal = (path) => import(new URL('../../dist/' + path + '.js', import.meta.url))
  const support = (name) => import(new URL(name + '.js', import.meta.url))
  const hang = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)
  return { ...data, ...(await internal('index')), internal, support, hang, fs, startWorker }
}

/** A job travels as source text, so it can use only what it is given. */
export const revive = (source) => (0, eval)(`(${source})`)

export function startWorker(job, input = {}) {
  return new Worker(new URL('./worker.js', import.meta.url), { workerData: { source: String(job), input } })
}
