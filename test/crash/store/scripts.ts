export const put = (key, length = 20, collection = '') => ({
  kind: 'commit',
  edits: [{ kind: 'put', collection, key, length }],
})

export const script = (steps, more = {}) => ({
  subject: 'store',
  origin: 'file',
  lazy: false,
  plaintextPages: 256,
  prelude: [put(0)],
  killed: false,
  steps,
  afterwards: [],
  ...more,
})
