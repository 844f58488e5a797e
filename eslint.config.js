import js from '@eslint/js'
import globals from 'globals'
import typescript from 'typescript-eslint'
import imports from './scripts/import-rules.js'

// A layer imports only from the layers before it. The crash explorer needs the medium seam alone.
const LAYERS = [
  ...['base', 'scm', 'cipher', 'luks', 'recovery', 'file', 'pager'],
  ...['pagemap', 'transactions', 'upkeep', 'history', 'handle', 'volume', 'store', 'index.ts'],
  ...['crash', 'campaign', 'adapters', 'bench', 'cli'],
]
const mayImport = Object.fromEntries(LAYERS.map((layer, index) => [layer, LAYERS.slice(0, index)]))
mayImport.crash = ['base', 'scm']

const ONE_THING = 'One statement does one thing.'

export default typescript.config(
  { ignores: ['dist', 'native/build', '**/node_modules'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { imports },
    rules: {
      'imports/layers': ['error', mayImport],
      'imports/no-cycle': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
      // `refuseOptions` reads `arguments`: a rest parameter would let the extra ones compile.
      'prefer-rest-params': 'off',
      'no-void': ['error', { allowAsStatement: true }],
      'no-restricted-syntax': [
        'error',
        { selector: 'SequenceExpression:not(ForStatement > .update)', message: `${ONE_THING} Split this comma.` },
        {
          selector:
            'AssignmentExpression:not(ExpressionStatement > *, ForStatement > .init, ForStatement > .update, ForStatement > .update > *)',
          message: `${ONE_THING} Give this assignment its own.`,
        },
      ],
    },
  },
)
