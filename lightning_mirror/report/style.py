"""The page's style sheet."""

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c232b; background: #fff; max-width: 58rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: .4rem }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .3rem } h3 { font-size: 1rem; margin: 0 }
p, ul { margin: .5rem 0 } ul { padding-left: 1.2rem }
small, .quiet, figcaption { color: #55606c; font-size: .88rem }
.top { border: 1px solid #cfd6de; border-radius: 6px; overflow: hidden; margin-top: 1rem }
.top > * { padding: .7rem 1rem } .top > * + * { border-top: 1px solid #cfd6de }
.answer { background: #eef5fb } .answer strong { font-size: 1.15rem }
.warning { background: #fff4e5 } .warning h3 { color: #8f3f05 }
pre { white-space: pre-wrap; background: #f3f5f7; padding: .6rem .8rem; margin: .4rem 0;
      font-size: .85rem; user-select: all }
pre span { display: inline-block }
.figures { display: grid; gap: 1.2rem 1.5rem; margin: 1rem 0;
           grid-template-columns: repeat(auto-fill, minmax(min(var(--width), 100%), 1fr)) }
figure { margin: 0; max-width: 30rem } svg { width: 100%; display: block }
.wide { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #dde1e6; text-align: right;
         overflow-wrap: normal; vertical-align: top }
th:first-child, td:first-child, .words th, .words td { text-align: left; overflow-wrap: anywhere }
th { white-space: nowrap } td:first-child { min-width: 6.5rem }
summary { cursor: pointer; padding: .4rem 0 } details[open] { margin-bottom: 1rem }
@media (max-width: 40rem) {
  body { margin-top: 1rem } h1 { font-size: 1.35rem } .top > * { padding: .6rem .7rem }
  th, td { padding: .25rem .25rem; font-size: .78rem } td:first-child { min-width: 4.5rem }
}
"""
