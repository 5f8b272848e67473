"""Benchmarks of dsubmod and its peers: ``python -m bench --help``.

`suites` says what is compared and against which target, `jobs` holds the code that is timed,
`measure` runs each job in a process of its own, `datasets` and `judge` supply data and quality,
and `results` prints and stores the figures.
"""
