"""Evidence on a selection: plots, and one HTML page that holds them all.

`report` is the public face of the `evidence`. `baseline` draws the random subset to compare with,
`findings` measures on samples, `members` finds what the first picks stand for, and `maps` lays the
items out. `columns` reads values per item, and `previews` makes excerpts and thumbnails of them.
`plots` draws, and `page` and `gallery` fill the template. Matplotlib loads on first use.
"""

from dsubmod.report.report import Report, check_report_path, write_report

__all__ = ["Report", "check_report_path", "write_report"]
