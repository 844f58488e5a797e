import { planJobs } from '../../src/bench/plan.js'
import { parseJobFile } from '../../src/bench/sections.js'

/** Plans a job file that is written on one line, with a space for each line end. */
export const plan = (text, environment = {}) => planJobs(parseJobFile(text.replaceAll(' ', '\n'), environment))

export const task = (settings) => plan(`[job] ${settings}`).stages[0][0]
