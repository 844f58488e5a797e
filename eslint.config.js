import js from '@eslint/js'
import globals from 'globals'
import typescript from 'typescript-eslint'

// A folder imports only from the folders before it. The crash explorer needs the medium seam alone.
const engine = ['base', 'scm', 'cipher', 'keys', 'recovery', 'pager', 'volume', 'store']
const tools = ['campaign', 'adapters', 'bench', 'cli']
const order = [...engine, 'crash', ...tools]
const mayImport = (folder) => (folder === 'crash' ? ['base', 'scm'] : order.slice(0, order.indexOf(folder)))

const layerRules = order.map((folder) => {
  const banned = order.filter((other) => other !== folder && !mayImport(folder).includes(other))
  if (!tools.includes(folder)) banned.push('index\\.js')
  const pattern = {
    regex: `^(\\.\\./)+(${banned.join('|')})(/|$)`,
    message: `src/${folder} may not import this layer.`,
  }
  return {
    files: [`src/${folder}/**`],
    rules: banned.length > 0 ? { 'no-restricted-imports': ['error', { patterns: [pattern] }] } : {},
  }
})

export default typescript.config(
  { ignores: ['dist', 'native/build', '**/node_modules'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
      // `refuseOptions` reads `arguments`: a rest parameter would let the extra ones compile.
      'prefer-rest-params': 'off',
    },
  },
  layerRules,
)
