"""The steps before and after a selection.

`deduplication` is the call, and `duplicates` its result and file. `nodes` numbers the distinct rows
and moves them through scratch. `rounds` repeats the searches of `pairs`, whose tasks use
`matching`, and lets `sweep` decide who stays, until `audit` finds few duplicates left.

`extraction` is the other call: `wanted` reads which items to take, and `subsets` writes them.
"""
