"""The compiled core: arrays in, arrays out, no GIL.

An objective (`_objective.pxd`) knows how to reset, report a gain and add an item; `_greedy` holds
the optimizers, written once against that, with lazy greedy's queue in `bounds.pxi` and its threads
in `crew.pxi`. `_facility` goes beyond greedy, by `swaps.pxi` and `anneal.pxi`.

`_products` multiplies blocks of rows, into a dense kernel or straight into top-k
lists (`top_k.pxi`), in float32 or in fixed point (`narrow.pxi`). `_graph` searches a graph of rows
in 4-bit codes (`codes.pxi`). `_screen` searches exactly in bytes, and `_prices` tunes an upper
bound. `_links` sifts a sparse kernel. The innermost loops are in `simd_loops.h` and the headers
beside it; `simd_check.c` tries them at import.
"""

from dsubmod.core import _graph as graph
from dsubmod.core import _products as products
from dsubmod.core._facility import DenseFacility, SparseFacility
from dsubmod.core._features import ConcaveSum, ProbableCover
from dsubmod.core._greedy import Greedy, Limits
from dsubmod.core._links import Sieve
from dsubmod.core._objective import (
    Blocks,
    Conditioned,
    Interpreted,
    Modular,
    Objective,
    WeightedSum,
)
from dsubmod.core._pairwise import (
    DensePairs,
    LeastDistance,
    LogDet,
    NearestSum,
    Pairs,
    PairSum,
    RowPairs,
    SparsePairs,
)
from dsubmod.core._prices import move_prices
from dsubmod.core._screen import STRIP_ROWS, Screen
from dsubmod.core._simd import instruction_set, instruction_sets

# These mirror the enumerations in simd.h.
PANEL = 16
DOT, COSINE, COSINE_DISTANCE, EUCLIDEAN, EUCLIDEAN_DISTANCE = range(5)
SQRT, LOG, INVERSE, CAPPED = range(4)

__all__ = [
    "STRIP_ROWS",
    "Blocks",
    "ConcaveSum",
    "Conditioned",
    "DenseFacility",
    "DensePairs",
    "Greedy",
    "Interpreted",
    "LeastDistance",
    "Limits",
    "LogDet",
    "Modular",
    "NearestSum",
    "Objective",
    "PairSum",
    "Pairs",
    "ProbableCover",
    "RowPairs",
    "Screen",
    "Sieve",
    "SparseFacility",
    "SparsePairs",
    "WeightedSum",
    "graph",
    "instruction_set",
    "instruction_sets",
    "move_prices",
    "products",
]
