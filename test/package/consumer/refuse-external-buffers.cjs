// In Electron these two functions of the addon return undefined, since Node-API refuses them their buffer.
const { dlopen } = process
process.dlopen = (module, path, ...rest) => {
  dlopen(module, path, ...rest)
  if (!path.endsWith('pageseal.node')) return
  module.exports.alias = module.exports.expose = () => undefined
  module.exports.map = () => process.exit(9)
  console.log('refusing')
}
