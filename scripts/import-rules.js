// ESLint rules for the imports of src/. The usual plugins pass over type-only imports, which tie files together too.
import { existsSync, readFileSync } from 'node:fs'
import { dirname, join, relative, sep } from 'node:path'
import ts from 'typescript'

const SOURCE = join(import.meta.dirname, '../src')

/** The top folder of src/ that holds a file; for the package's entry, its name. */
const layerOf = (file) => relative(SOURCE, file).split(sep)[0]

/** The source files that a text imports, each with the position of its import. */
function importsOf(file, text) {
  const { importedFiles } = ts.preProcessFile(text)
  return importedFiles
    .filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => ({ target: join(dirname(file), fileName.replace(/\.js$/, '.ts')), pos }))
}

/** A rule that asks `complain(file, target)` about each import. */
function ruleFor(schema, createCheck) {
  const create = (context) => ({
    Program() {
      const { filename, sourceCode, options } = context
      const complain = createCheck(...options)
      for (const { target, pos } of importsOf(filename, sourceCode.text)) {
        const message = complain(filename, target)
        if (message !== undefined) context.report({ loc: sourceCode.getLocFromIndex(pos), message })
      }
    },
  })
  return { meta: { type: 'problem', schema }, create }
}

/** `allowed` gives, for each layer, the others that it may import. */
const layers = ruleFor([{ type: 'object' }], (allowed) => (file, target) => {
  const [from, to] = [layerOf(file), layerOf(target)]
  if (from === to || allowed[from]?.includes(to)) return undefined
  return `src/${from} may not import src/${to}. docs/design.md gives the order of the layers.`
})

/** The files from `start` to `goal`, if imports lead there. The layers rule out a cycle that leaves one of them. */
function findPath(start, goal, seen) {
  if (start === goal) return [goal]
  if (seen.has(start) || layerOf(start) !== layerOf(goal) || !existsSync(start)) return undefined
  seen.add(start)
  for (const { target } of importsOf(start, readFileSync(start, 'utf8'))) {
    const rest = findPath(target, goal, seen)
    if (rest !== undefined) return [start, ...rest]
  }
  return undefined
}

const noCycle = ruleFor([], () => {
  const seen = new Set()
  return (file, target) => {
    const path = findPath(target, file, seen)
    return path && `Import cycle: ${path.map((step) => relative(SOURCE, step)).join(' > ')}`
  }
})

export default { rules: { layers, 'no-cycle': noCycle } }
