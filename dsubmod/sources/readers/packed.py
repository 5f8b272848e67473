"""Vectors packed into bytes, or into base64 text."""

from __future__ import annotations

import binascii
import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from dsubmod.sources.arrays import read_npy_header
from dsubmod.sources.readers.arrow_types import is_bytes, is_text
from dsubmod.sources.readers.pieces import quoted

SELF_DESCRIBED = "npy"  # stands for a dtype where each cell is what numpy.save wrote
_BASE64 = re.compile(r"[A-Za-z0-9+/_-]{16,}={0,2}|[A-Za-z0-9+/_-]{6,}={1,2}")
_STANDARD_ALPHABET = str.maketrans("-_", "+/", "\r\n =")
_SAMPLE_CELLS = 64
_SAMPLE_BYTES = 4096  # of each cell
_LEAST_VALUES = 24
# Between the first and last decile of magnitudes, normal values span 4 powers of two. Floats
# read at twice their width span eight times as many, and mantissa bits read as floats more.
_MOST_OCTAVES = 10


def _unpacked(cell: bytes | str) -> bytes:
    if isinstance(cell, bytes):
        return cell
    text = cell.translate(_STANDARD_ALPHABET)
    return binascii.a2b_base64(text + "=" * (-len(text) % 4), strict_mode=True)


def sample_cells(array: Any) -> list[bytes]:
    """The first cells as bytes; none unless the column holds bytes, or mostly base64."""
    if not (is_bytes(array.type) or is_text(array.type)):
        return []
    cells = [cell for cell in array.drop_null()[:_SAMPLE_CELLS].to_pylist() if cell]
    if is_bytes(array.type):
        return cells
    texts = (cell.strip().replace("\r", "").replace("\n", "") for cell in cells)
    encoded = [text for text in texts if _BASE64.fullmatch(text) and len(text.rstrip("=")) % 4 != 1]
    return list(map(_unpacked, encoded)) if 2 * len(encoded) > len(cells) else []


def _item_size(dtype: str) -> int:
    return 2 if dtype == "bfloat16" else np.dtype(dtype).itemsize


def _numbers(content: bytes, dtype: str) -> np.ndarray:
    if dtype == "bfloat16":  # the upper half of a float32
        return (np.frombuffer(content, "<u2").astype(np.uint32) << 16).view(np.float32)
    return np.frombuffer(content, dtype)


def _is_plausible(cells: list[bytes], dtype: str) -> bool:
    whole = [cell[:_SAMPLE_BYTES] for cell in cells if len(cell) % _item_size(dtype) == 0]
    with np.errstate(invalid="ignore"):  # signalling NaNs
        values = np.abs(_numbers(b"".join(whole), dtype).astype(np.float64))
    values[np.isnan(values)] = np.inf
    # Floats that were widened from a narrower type have zeros for their lower halves.
    if 2 * len(whole) <= len(cells) or not values[::2].any():
        return False
    values = values[values != 0]
    if len(values) < _LEAST_VALUES or np.mean(values < 1e5) < 0.995:
        return False
    low, high = np.quantile(values[values < 1e5], [0.1, 0.9])
    return bool(high > 1e-4 and high < low * 2**_MOST_OCTAVES)


def plausible_dtypes(cells: list[bytes]) -> list[str]:
    """The types under which these bytes look like embeddings."""
    if cells and all(cell.startswith(np.lib.format.MAGIC_PREFIX) for cell in cells):
        return [SELF_DESCRIBED]
    floats = ("float32", "float64", "float16", "bfloat16")
    return [dtype for dtype in floats if _is_plausible(cells, dtype)]


def find_dtype(array: Any, name: str, source: str) -> str:
    found = plausible_dtypes(sample_cells(array))
    if len(found) == 1:
        return found[0]
    doubt = f"could be {' or '.join(found)}" if found else "are not plainly floats"
    raise ValueError(
        f"{source}: {name!r} holds packed bytes that {doubt}; name their type with --vector-dtype "
        "(such as float32, bfloat16 or int8), or choose other columns with --features"
    )


def _saved_array(content: bytes, place: str) -> np.ndarray:
    file = io.BytesIO(content)
    shape, _, dtype = read_npy_header(file, place)
    length = max(shape, default=0)
    body = file.read()
    if dtype.kind not in "biuf" or np.prod(shape) != length or len(body) != length * dtype.itemsize:
        raise ValueError(f"{place} is not one whole vector of numbers, but {dtype} of {shape}")
    return np.frombuffer(body, dtype)


def unpack(
    array: Any, dtype: str, name: str, locate: Callable[[int], str]
) -> tuple[np.ndarray, list[int]]:
    """The values of all cells, and how many each holds."""
    cells = []
    for row, cell in enumerate(array.to_pylist()):
        try:
            cells.append(_unpacked(cell or b""))
        except (ValueError, AttributeError):
            raise ValueError(
                f"{locate(row)}: {name!r} holds {quoted(cell)}, not base64; repair the row"
            ) from None
    if dtype == SELF_DESCRIBED:
        vectors = [
            _saved_array(cell, f"{locate(row)}: {name!r}") if cell else np.empty(0)
            for row, cell in enumerate(cells)
        ]
        return np.concatenate(vectors, dtype=np.float64), list(map(len, vectors))
    size = _item_size(dtype)
    for row, cell in enumerate(cells):
        if len(cell) % size:
            raise ValueError(
                f"{locate(row)}: the {len(cell):,} bytes of {name!r} are no whole number of "
                f"{dtype} values; repair the row, or check --vector-dtype"
            )
    values = _numbers(b"".join(cells), dtype)
    native = values.astype(values.dtype.newbyteorder("="), copy=False)
    return native, [len(cell) // size for cell in cells]
