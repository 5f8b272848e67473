"""A figure that a notebook can show. Apart from plots.py because it imports Matplotlib."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """Notebooks draw a plain ``Figure`` only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()
