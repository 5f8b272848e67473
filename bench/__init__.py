"""Benchmarks of dsubmod and its peers: ``python -m bench --help``.

`suites` and `text_suite` say what is compared and against which target, with the parts in `rows`.
`jobs` holds the code that is timed, `measure` runs each job in a process of its own, `datasets`
(with `texts`) and `judge` supply data and quality, and `results` prints and stores the figures.
"""
