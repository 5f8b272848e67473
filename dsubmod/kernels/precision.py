"""The number formats that a search scans in, and which of them a trial allows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsubmod.core import products
from dsubmod.kernels.metric import squared_norms
from dsubmod.runtime import Arrays

NARROW_ERROR = 1.25e-5  # the standard error of an int16 product of two unit rows
BYTE_ERROR = 0.41  # that of a product of bytes, over the step times the query's centred length


class Precision(NamedTuple):
    """float32; with `scale`, int16; with `centre` too, bytes. Each is up to twice as fast again."""

    scale: float = 0  # for int16 a length that no row exceeds, and for bytes their step
    centre: np.ndarray | None = None

    @classmethod
    def read(cls, arrays: Arrays) -> Precision:
        return cls(float(arrays["scale"][0]), arrays["centre"] if len(arrays["centre"]) else None)

    def errors(self, queries: np.ndarray) -> np.ndarray:
        """The standard error of each query's scores in bytes."""
        assert self.centre is not None
        homes = np.zeros(len(queries), np.int32)
        lengths = np.sqrt(products.distances_to(queries, self.centre[None], homes))
        return BYTE_ERROR * self.scale * lengths

    def arrays(self) -> Arrays:
        centre = np.empty(0, np.float32) if self.centre is None else self.centre
        return {"scale": np.array([self.scale]), "centre": centre}


FLOAT32 = Precision()


def shortlist_size(k: int) -> int:
    """How many rows to find with bytes or codes, for the k nearest to be among them."""
    return k + max(k // 4, 2)


def share_lost_to_int16(queries: np.ndarray, scores: np.ndarray, length: float) -> float:
    """Of the neighbours with these descending scores, the share that rounding would displace."""
    errors = NARROW_ERROR * length * np.sqrt(squared_norms(queries))[:, None]
    spread = np.median(squared_norms(queries - np.median(queries, axis=0)))
    if not 1e-20 < np.median(errors) < 1e-3 * spread:  # copies would hide that from the trial
        return 1
    leads = scores - scores[:, -1:]
    close = (leads > 1e-6 * np.abs(scores[:, -1:])) & (leads < 2 * errors)
    return float(close.mean()) / 3  # about a third of those lose their lead


def share_lost_to_bytes(
    queries: np.ndarray, scores: np.ndarray, k: int, precision: Precision
) -> float:
    """Of the first k of these descending scores, the share that would drop off a shortlist."""
    errors = precision.errors(queries)
    if not np.median(errors) > 1e-20:
        return 1
    leads = (scores[:, :k] - scores[:, shortlist_size(k), None]) / (errors[:, None] + 1e-30)
    # Nearly the normal distribution's tail. Copies count as lost, as they could hide close rivals.
    return float((1 / (1 + np.exp(np.minimum(1.5 * leads, 30)))).mean())
