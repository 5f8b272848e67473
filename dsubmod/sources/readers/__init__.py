"""Users' files, parsed in bounded memory.

`sources` finds the files and their formats. `delimited` (with `dialect`), `json_lines` and
`binary` each yield a file as `pieces.Piece`s, the first two through `text`. `layout` decides
which columns are features and ids, and `cells` turns cells into numbers and stored values.
"""
