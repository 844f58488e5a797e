// The process that gets killed. It stores the file, says that it is durable, and then keeps pages changing state.
import { once } from 'node:events'
import { setImmediate } from 'node:timers/promises'
import { openRegion } from 'pageseal'
import { CHUNK_BYTES, chunksOf } from './source.js'

const [{ path, key, medium, sourcePath }] = await once(process, 'message')
// So little plaintext is allowed that nearly every access decrypts some pages and encrypts others.
const region = await openRegion(path, { key, medium, maxPlaintextBytes: 2 * CHUNK_BYTES })

if (sourcePath !== undefined) {
  let offset = 0
  for await (const chunk of chunksOf(sourcePath)) {
    region.write(offset, chunk)
    offset += chunk.length
  }
  region.persist()
}
process.send('durable')

// Writing back what was read leaves one right answer, wherever the kill lands.
const buffer = Buffer.alloc(CHUNK_BYTES)
for (let step = 1; process.connected; step++) {
  const offset = (step * CHUNK_BYTES) % region.size
  region.readInto(offset, buffer)
  region.write(offset, buffer)
  // Only to notice that the parent has gone. A kill that lands in the event loop finds nothing in flight.
  if (step % 256 === 0) await setImmediate()
}
await region.close()
