"""Evidence on a selection: plots, and one HTML page that holds them all.

`report` is the public face of the `evidence`. `baseline` draws the random subset to compare with,
`findings` measures on samples, `plots` draws, and `page` fills the template. Matplotlib loads on
first use.
"""

from dsubmod.report.report import Report, check_report_path, write_report

__all__ = ["Report", "check_report_path", "write_report"]
