// No top-level await, since this is also bundled as CommonJS.
import * as pageseal from 'pageseal'
import * as crash from 'pageseal/crash'
import * as keyv from 'pageseal/keyv'
import { exercise } from './exercise.mjs'

exercise(pageseal, crash, keyv)
