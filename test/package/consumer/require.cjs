/* eslint-disable @typescript-eslint/no-require-imports */
require('./exercise.mjs').exercise(require('pageseal'), require('pageseal/crash'), require('pageseal/keyv'))
