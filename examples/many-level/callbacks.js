// many-level 2 calls its database as abstract-level 1 did: with callbacks, and with an error for a missing key.
import { callbackify } from 'node:util'

export function withCallbacks(db) {
  const forward = (name) => callbackify((...values) => db[name](...values))
  const iterate = (name) => (options) => {
    const iterator = db[name](options)
    return {
      nextv: callbackify((size) => iterator.nextv(size)),
      seek: (target, seekOptions) => iterator.seek(target, seekOptions),
      close: () => iterator.close(),
    }
  }
  return {
    supports: db.supports,
    ...Object.fromEntries(['open', 'put', 'del', 'batch', 'clear'].map((name) => [name, forward(name)])),
    ...Object.fromEntries(['iterator', 'keys', 'values'].map((name) => [name, iterate(name)])),
    get: callbackify(async (key, options) => {
      const value = await db.get(key, options)
      if (value === undefined) throw Object.assign(new Error('Not found'), { code: 'LEVEL_NOT_FOUND' })
      return value
    }),
    // The host reads the list even after an error.
    getMany: (keys, options, done) => forward('getMany')(keys, options, (error, values) => done(error, values ?? [])),
  }
}
