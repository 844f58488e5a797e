// Options that the commands for stores and volumes share.
import { Option } from 'commander'
import type { ViewFlags } from '../files/view.js'
import { type Format, FORMATS } from '../json/records.js'
import type { JsonFlag } from '../output/print.js'
import type { SecretFlags } from '../secrets/sources.js'
import type { KeyFlags } from './keys.js'
import { parseName, parsePath } from './parsers.js'

export interface StoreFlags extends JsonFlag, SecretFlags, ViewFlags, KeyFlags {
  collection?: string
}

export const ON_A_STORE = { file: 'a store', secret: true, views: true } as const
export const ON_A_STORE_OR_VOLUME = { file: 'a store or volume', secret: true } as const

export function collectionOption(help: string = "a collection, in place of the store's own keys"): Option {
  return new Option('-c, --collection <name>', help).argParser(parseName)
}

export function snapshotOption(help: string = 'a snapshot, in place of the present state'): Option {
  return new Option('--snapshot <name>', help).argParser(parseName)
}

export function overlayOption(): Option {
  return new Option('--overlay <path>', 'see and keep changes in this second file').argParser(parsePath)
}

export function formatOption(): Option {
  const help = 'JSON Lines, or one JSON object (default: json for a name that ends in .json, else jsonl)'
  return new Option('--format <format>', help).choices(FORMATS)
}

export function formatOf(path: string | undefined, format: Format | undefined): Format {
  return format ?? (/\.json$/i.test(path ?? '') ? 'json' : 'jsonl')
}
