"""Sorts rows into the small k-means cells that a search visits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsubmod.core import products
from dsubmod.kernels import kmeans
from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.kernels.precision import NARROW_ERROR, Precision
from dsubmod.kernels.search import Index
from dsubmod.shuffle.items import labels_by_member, members_by_label


class Cells(NamedTuple):
    members: list[np.ndarray]
    centres: np.ndarray


def form_cells(metric: Metric, rows: np.ndarray, size: int, rng: np.random.Generator) -> Cells:
    geometry = kmeans.geometry(metric)
    cells = kmeans.split(geometry, rows, size, rng, n_iterations=3)
    if len(cells) > 1:
        # Splitting leaves seams between its parts. Mending them saves a fifth of the visits.
        centres = kmeans.centres_of(geometry, rows, labels_by_member(cells), len(cells))
        mended = members_by_label(_nearest_centres(geometry, rows, centres))
        cells = [
            cell[part]
            for cell in mended
            if len(cell)
            for part in (
                kmeans.split(geometry, rows[cell], 2 * size, rng)
                if len(cell) > 4 * size
                else [slice(None)]
            )
        ]
    centres = kmeans.centres_of(geometry, rows, labels_by_member(cells), len(cells))
    return Cells(cells, centres)


def _nearest_centres(metric: Metric, rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """In the narrowest format whose rounding does not blur the gaps between the centres."""
    gaps = np.median(squared_norms(centres[1:] - centres[:-1]))  # successive cells are near
    middle = centres.mean(axis=0, dtype=np.float64).astype(np.float32)
    precision = Precision(products.byte_step(centres, middle), middle)
    if not 1e-20 < precision.errors(centres).max() < 1e-2 * gaps:
        length = float(np.sqrt(squared_norms(centres).max()))
        errors = NARROW_ERROR * length * np.sqrt(squared_norms(rows).max())
        precision = Precision(length * (1e-20 < errors < 1e-3 * gaps))
    return Index.exhaustive(metric, centres, precision).scores(rows, 1)[1][:, 0]
