// The file that the demo protects: its hash, and samples by which its plaintext can be recognised in a raw file.
import { createHash } from 'node:crypto'
import fs from 'node:fs'

export const CHUNK_BYTES = 2 ** 20
const PAGE_BYTES = 4096
/** Every page of a region, and of a rollback buffer, starts at a multiple of this. */
const SAMPLE_BYTES = 64
/** Duller samples, such as zeros, occur in any file. */
const MIN_DISTINCT_BYTES = 12

export const chunksOf = (path) => fs.createReadStream(path, { highWaterMark: CHUNK_BYTES })

export const quote = (text) => JSON.stringify(text).replace(/[\p{Cc}\p{Bidi_Control}]/gu, '?')

export async function describeSource(path) {
  try {
    if (!fs.statSync(path).isFile()) throw Object.assign(new Error(), { code: 'it is not a regular file' })
    const hash = createHash('sha256')
    const samples = new Set()
    let sizeBytes = 0
    for await (const chunk of chunksOf(path)) {
      hash.update(chunk)
      for (
        let start = (PAGE_BYTES - (sizeBytes % PAGE_BYTES)) % PAGE_BYTES;
        start < chunk.length;
        start += PAGE_BYTES
      ) {
        const sample = Buffer.concat([chunk.subarray(start, start + SAMPLE_BYTES)], SAMPLE_BYTES)
        if (new Set(sample).size >= MIN_DISTINCT_BYTES) samples.add(sample.toString('latin1'))
      }
      sizeBytes += chunk.length
    }
    return { path, sizeBytes, sha256: hash.digest('hex'), samples }
  } catch (cause) {
    const reason = { ENOENT: 'it does not exist', EACCES: 'permission denied' }[cause.code] ?? cause.code
    throw new Error(`Cannot use ${quote(path)}: ${reason}`, { cause })
  }
}

/** The samples that stand in a raw file. */
export async function findSamples(path, samples) {
  const heads = new Set([...samples].map((sample) => Buffer.from(sample, 'latin1').readInt32LE(0)))
  const found = new Set()
  for await (const chunk of chunksOf(path)) {
    for (let start = 0; start + SAMPLE_BYTES <= chunk.length; start += SAMPLE_BYTES) {
      if (!heads.has(chunk.readInt32LE(start))) continue
      const candidate = chunk.toString('latin1', start, start + SAMPLE_BYTES)
      if (samples.has(candidate)) found.add(candidate)
    }
  }
  return found
}
