import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { ADDON, consumer, freshRepository, IS_PREBUILT_PLATFORM, nodeBinary, pageseal, ROOT, run } from './support.js'

const scratch = fs.mkdtempSync(join(tmpdir(), 'pageseal-'))
afterAll(() => fs.rmSync(scratch, { recursive: true, force: true }))

const { devDependencies } = JSON.parse(fs.readFileSync(join(ROOT, 'package.json'), 'utf8'))
const pinned = (name) => `${name}@${devDependencies[name]}`
const emptyFolder = () => fs.mkdtempSync(join(scratch, 'folder-'))
const exercise = (cwd, node, ...args) => JSON.parse(run(cwd, node, args))

function typeCheck(folder, name) {
  const files = ['mts', 'cts'].map((extension) => `${name}.${extension}`)
  for (const file of files) fs.copyFileSync(join(folder, `${name}.ts`), join(folder, file))
  const options = '--noEmit --strict --module nodenext --target es2022 --lib es2022 --types node --skipLibCheck false'
  return run(folder, process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc'), ...options.split(' '), ...files])
}

describe.skipIf(!IS_PREBUILT_PLATFORM)('the tarball of a fresh clone', () => {
  let clone, files, app

  function copyOfApp() {
    const folder = emptyFolder()
    fs.cpSync(app, folder, { recursive: true, verbatimSymlinks: true })
    return { folder, installed: join(folder, 'node_modules/pageseal') }
  }

  beforeAll(() => {
    clone = freshRepository(emptyFolder())
    const [packed] = Object.values(JSON.parse(run(clone, 'npm', ['pack', '--json'])))
    files = packed.files.map(({ path }) => path)
    app = consumer(emptyFolder(), '--ignore-scripts', join(clone, packed.filename), pinned('@types/node'))
  })

  test('has the addon and nothing stray, and no lockfile names a host', () => {
    expect(files).toContain(ADDON)
    expect(
      files.filter((path) => !/^(dist\/|docs\/|native\/(?!build\/)|LICENSE|README|package\.json)/.test(path)),
    ).toEqual([])
    for (const lockfile of ['package-lock.json', 'bench/package-lock.json']) {
      expect(fs.readFileSync(join(clone, lockfile), 'utf8')).not.toContain('"resolved"')
    }
  })

  test('asks no more of the processor or of glibc than Node does', () => {
    const inspect = (...flags) => run(app, 'objdump', [...flags, join('node_modules/pageseal', ADDON)])
    expect(
      inspect('-p')
        .match(/(?<=NEEDED +)\S+/g)
        .filter((name) => !/^lib(c|dl|pthread)\.so/.test(name)),
    ).toEqual([])
    expect(
      Math.max(
        ...inspect('-T')
          .match(/(?<=GLIBC_2\.)\d+/g)
          .map(Number),
      ),
    ).toBeLessThanOrEqual(28)
    const mnemonics = new Set(inspect('-d', '--no-show-raw-insn').match(/(?<=^ +[\da-f]+:\t)\w+/gm))
    // AVX, BMI and what came between SSE2 and them. The two newer flushes are chosen by CPUID.
    const newer =
      /^(v|k|aes|sha\d|andn$|bextr|bls|bzhi|pdep|pext$|pextr[bdq]|pinsr[bdq]|pshufb|palignr|pblend|pmov[sz]x|ptest|round|(mul|ror|sar|shl|shr)x|lzcnt|popcnt|movbe|crc32|fisttp|movddup)/
    expect([...mnemonics].filter((mnemonic) => newer.test(mnemonic))).toEqual([])
    expect([...mnemonics]).toEqual(expect.arrayContaining(['cpuid', 'clflush']))
  })

  test.each([20, 22, 24])('works by import, by require and as a command on Node %i', (major) => {
    const [node, { folder }] = [nodeBinary(major), copyOfApp()]
    expect(exercise(folder, node, 'import.mjs')).toEqual({ engine: 'native', opens: 1, node: major })
    expect(exercise(folder, node, 'require.cjs')).toEqual({ engine: 'native', opens: 2, node: major })
    pageseal(folder, node, 'put', 'app.pgs', 'theme', 'dark')
    expect(pageseal(folder, node, 'get', 'app.pgs', 'theme').trim()).toBe('dark')
  })

  test('has types that need no optional peer', () => {
    const { folder } = copyOfApp()
    for (const peer of ['abstract-level', 'fast-check', 'keyv'])
      expect(fs.existsSync(join(folder, 'node_modules', peer))).toBe(false)
    expect(typeCheck(folder, 'types')).toBe('')
  })

  test.each([pinned('keyv'), devDependencies['keyv-6'].replace('npm:', '')])('has adapters that fit %s', (keyv) => {
    const { folder } = copyOfApp()
    run(folder, 'npm', ['install', '--ignore-scripts', pinned('abstract-level'), keyv])
    for (const major of [20, 22, 24]) expect(run(folder, nodeBinary(major), ['peers.mjs'])).toBe('level keyv\n')
    expect(typeCheck(folder, 'peer-types')).toBe('')
  })

  test('falls back without the addon or a compiler, and builds from source with one', () => {
    const { folder, installed } = copyOfApp()
    const next = () => exercise(folder, process.execPath, 'import.mjs')
    expect(next()).toMatchObject({ engine: 'native', opens: 1 })
    fs.writeFileSync(join(installed, ADDON), 'for another system')
    expect(next()).toMatchObject({ engine: 'node', opens: 2 })
    run(installed, 'npm', ['run', 'install'], { CC: 'false', CXX: 'false' })
    expect(fs.existsSync(join(installed, ADDON))).toBe(false)
    expect(next()).toMatchObject({ engine: 'node', opens: 3 })
    run(installed, 'npm', ['run', 'install'])
    expect(next()).toMatchObject({ engine: 'native', opens: 4 })
  })

  test('maps nothing where external buffers are refused', () => {
    const output = run(copyOfApp().folder, process.execPath, [
      '--require',
      './refuse-external-buffers.cjs',
      'import.mjs',
    ])
    expect(output).toMatch(/^refusing\n.*"opens":1/)
  })

  test.each(['mjs', 'cjs'])('runs from a bundle.%s, far from node_modules', (extension) => {
    const folder = emptyFolder()
    const outfile = join(folder, `bundle.${extension}`)
    const format = extension === 'mjs' ? 'esm' : 'cjs'
    buildSync({
      entryPoints: [join(app, 'import.mjs')],
      bundle: true,
      platform: 'node',
      format,
      outfile,
      logLevel: 'error',
    })
    expect(exercise(folder, process.execPath, outfile)).toMatchObject({ engine: 'node', opens: 1 })
    expect(exercise(folder, process.execPath, join(app, 'import.mjs'))).toMatchObject({ engine: 'native', opens: 2 })
  })
})
