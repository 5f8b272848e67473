"""The evidence on one selection, as figures or as a page."""

from __future__ import annotations

import html
from typing import Any

from dsubmod.optimize.selection import Selection
from dsubmod.report import plots
from dsubmod.report.evidence import Evidence
from dsubmod.runtime import locations, storage


class Report(Evidence):
    """Plots and an HTML page that show how good a selection is.

    Each measurement is made on first use, on a sample if the data is large. The ``plot_``
    methods draw on `ax` if given, and return the Matplotlib figure.

    Parameters
    ----------
    selection : Selection or path
        The picks, or a file that they were saved to.
    data : data or SetFunction, optional
        What the picks came from; needed if they were loaded from a file. Plain data stands
        for facility location on it.
    labels : array or str, optional
        A label per item, or the name of a column that holds them.
    show : str or sequence, optional
        What to show of the picks and the worst-covered items: the name of a column, or a value
        per item. Text is shown as text; image bytes, paths of local images, Pillow images and
        arrays of pixels as thumbnails. By default the column that was embedded, if any; ``"id"``
        shows only the ids.
    certificate : Certificate, optional
        What `certify` returned for these picks. The page then opens with its sentence.
    costs, initial, exclude : optional
        As given to `select`, so that the random subset is drawn under the same rules.
    client, scratch : optional
        Where the function's values are estimated, as for `select`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> from dsubmod.report import Report
    >>> picks = ds.select([[1, 0], [1, 0.1], [1, -0.1], [0, 1]], 1)
    >>> report = Report(picks, labels=["cat", "cat", "cat", "dog"])
    >>> report.worst_covered(1)[0]["label"]
    'dog'
    >>> report.plot_labels().savefig("labels.png")
    """

    def save(self, path: locations.PathLike, *, overwrite: bool = False) -> None:
        """Write everything as one HTML page, which has no script and loads nothing else.

        Parameters
        ----------
        path : path or URL
            Ends in .html.
        overwrite : bool
            Replace an existing file.
        """
        from dsubmod.report.page import render

        url = check_report_path(path, overwrite)
        storage.write_bytes(url, render(self).encode(errors="replace"), durable=True)

    def _repr_html_(self) -> str | None:
        """The first picks, in a frame that keeps the notebook's styles and typesetting away."""
        if self._shown is None or not len(self._selection):
            return None
        plots.require_matplotlib()
        from dsubmod.report.page import render_picks

        page = html.escape(render_picks(self))
        return (
            f'<iframe sandbox srcdoc="{page}" width="100%" height="600" style="border: 0"></iframe>'
        )


def write_report(
    selection: Selection | locations.PathLike,
    path: locations.PathLike,
    *,
    overwrite: bool = False,
    **options: Any,
) -> None:
    """Write the HTML report: ``Report(selection, **options).save(path)``.

    Parameters
    ----------
    selection : Selection or path
        The picks, or a file that they were saved to.
    path : path or URL
        The page to write.
    overwrite : bool
        Replace an existing file.
    **options
        The other arguments of `Report`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> from dsubmod.report import write_report
    >>> picks = ds.select([[1, 0], [1, 0.1], [0, 1]], 2)
    >>> write_report(picks, "report.html", show=["a cat", "two cats", "a dog"])
    """
    check_report_path(path, overwrite)
    Report(selection, **options).save(path, overwrite=overwrite)


def check_report_path(path: locations.PathLike, overwrite: bool = False) -> str:
    """Refuse, before any work, a report that could not be written to `path`; return its URL."""
    url = locations.absolute(path)
    if locations.extension(url) not in (".html", ".htm"):
        raise ValueError(f"{url}: a report's file ends in .html")
    storage.check_writable(url, overwrite)
    plots.require_matplotlib()
    return url
