"""Users' files, parsed in bounded memory.

Finding: `discovery` lists the files, as `members`, with `manifests` and `delta` for the folders
that have a manifest. `sources` hands each to the reader of its format, one of `formats`.

Reading: `delimited` (with `dialect`, `word_vectors` and `plain_lines`) and `json_lines`, both
through `text`, and `binary` and `numpy_files` each yield a file as `pieces.Piece`s. `tables` makes
those flat, with `arrow_types`; tables in memory join here.

Interpreting: `layout` decides which columns are features and ids. `cells` turns features into
numbers, with `spelling`, `packed` and `sparse_vectors`, and `columns` the rest into stored values.
`texts` checks a column that is to be embedded.
"""
