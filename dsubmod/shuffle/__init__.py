"""Moves rows through scratch, so that each task reads only what it works on.

`parts` stores rows. `blocks` reads the input and gathers chosen rows, `survey` samples it, and
`regroup` sorts it into groups along a router's routes. `items` is their arithmetic.
"""
