import { type Markup, markup } from './markup.js'

/** How many colours the grid of pages has for labels. */
export const COLOURS: number = 8

export const STYLE: Markup = markup`
:root { color-scheme: light dark; --back: #f7f8fa; --card: #fff; --ink: #1c2330; --dim: #5d6879; --line: #dde1e8;
  --bad: #cf2233; --good: #17794a; --store: #2b6cd4; --stream: #8250cf; --flush: #b06f00; --zero: #eceef2 }
@media (prefers-color-scheme: dark) { :root { --back: #12151b; --card: #1a1f28; --ink: #e4e8ef; --dim: #97a2b4;
  --line: #303846; --bad: #ff6b76; --good: #4cc88a; --store: #6aa2f7; --stream: #b48cf2; --flush: #e5ab3e; --zero: #262d39 } }
* { box-sizing: border-box }
body { margin: 0 auto; padding: 28px 20px 60px; max-width: 1140px; background: var(--back); color: var(--ink);
  font: 15px/1.5 system-ui, sans-serif }
h1 { font-size: 24px; margin: 0 0 4px; overflow-wrap: anywhere }
h2 { font-size: 17px; margin: 0 0 8px }
h3 { font-size: 15px; margin: 20px 0 6px }
p { margin: 4px 0 10px }
section { background: var(--card); border: 1px solid var(--line); border-radius: 8px; padding: 16px 20px;
  margin-top: 16px; overflow-x: auto }
pre, code { font: 12.5px/1.55 ui-monospace, monospace }
pre { margin: 0; overflow-x: auto }
small, .dim, th, dt, summary { color: var(--dim); font-weight: normal }
summary { cursor: pointer; font-size: 13px }
.bad { color: var(--bad) } .good { color: var(--good) }
.verdict { font-size: 17px; overflow-wrap: anywhere }
dl { display: flex; flex-wrap: wrap; gap: 8px 36px; margin: 14px 0 0 }
dt { font-size: 12.5px } dd { margin: 0; font-size: 19px; font-weight: 600 }
table { border-collapse: collapse; width: 100%; font-size: 13px }
th, td { text-align: left; vertical-align: top; padding: 4px 14px 4px 0; border-bottom: 1px solid var(--line) }
tr:last-child td { border: 0 }
.legend { display: flex; flex-wrap: wrap; gap: 4px 18px; font-size: 13px; color: var(--dim); margin-bottom: 8px }
.legend > span { display: inline-flex; align-items: center; gap: 5px }
.staff { display: block; width: 100%; min-width: 760px; margin-bottom: 6px }
svg text { font: 11px system-ui, sans-serif; fill: var(--dim) }
svg .rail { stroke: var(--line) } svg .band { fill: var(--back) }
svg .store { fill: var(--store) } svg .stream { fill: var(--stream) } svg .mark { fill: var(--good) }
svg .fence, svg .resize { fill: var(--ink) } svg .restart { fill: none; stroke: var(--ink); stroke-width: 2 }
svg .flush { fill: var(--card); stroke: var(--flush); stroke-width: 2 }
svg .lost { fill: none; stroke: var(--bad); stroke-width: 2 } svg .unreached { opacity: .25 }
svg .cut { stroke: var(--bad); stroke-width: 2; stroke-dasharray: 4 3 }
svg text.cut { fill: var(--bad); stroke: none; font-weight: 600 } svg text.mark { fill: var(--good) }
.map { table-layout: fixed; min-width: 640px } .map th:first-child { width: 190px }
.map td { padding-top: 7px; padding-bottom: 7px; overflow-wrap: anywhere }
.cells { display: flex; flex-wrap: wrap; gap: 4px }
.page { display: inline-block; position: relative; min-width: 16px; height: 16px; border-radius: 3px; color: #fff;
  font: 11px/16px system-ui, sans-serif; text-align: center }
.page.run { padding: 0 7px } .page.zero { background: var(--zero); color: var(--dim) }
.page.absent { border: 1px dashed var(--dim); color: var(--dim) }
.page.lost { outline: 2px solid var(--bad); outline-offset: 1px }
.page.changed::after { content: ""; position: absolute; inset: 5px; border-radius: 50%; background: #fff;
  box-shadow: 0 0 0 1px #0008 }
.c0 { background: #3273c5 } .c1 { background: #d17a00 } .c2 { background: #1c8f6b } .c3 { background: #9a5bc2 }
.c4 { background: #66758a } .c5 { background: #c4568f } .c6 { background: #8a8419 } .c7 { background: #1a97ad }
`
