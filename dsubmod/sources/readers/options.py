"""What a user may say about a table, where it cannot or should not be detected."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

NO_DELIMITER = "none"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class ColumnWarning(UserWarning):
    """A table was read by a guess that deserves a look."""


def _dtype_name(given: str) -> str:
    if str(given) == "bfloat16":  # NumPy has no such type
        return "bfloat16"
    try:
        dtype = np.dtype(given)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise ValueError(
            f"vector_dtype must name a type of numbers, such as float32, bfloat16, int8 or '>f4', "
            f"not {given!r}"
        )
    return str(dtype)


@dataclass
class ReaderOptions:
    """The reader options of `ingest`, which documents them. None means: detect it."""

    id_column: str | None = None
    features: str | Sequence[str] | None = None
    keep: str | Sequence[str] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    vector_dtype: str | None = None
    embed: str | None = field(default=None, repr=False)  # the repr is part of fingerprints

    def __post_init__(self) -> None:
        if self.embed is not None and not (isinstance(self.embed, str) and self.embed):
            raise TypeError(f"embed must be the name of a column of text, not {self.embed!r}")
        if self.embed is not None and (self.features or self.vector_dtype):
            other = "--features" if self.features else "--vector-dtype"
            raise ValueError(f"the vectors are made from the text of {self.embed!r}; drop {other}")
        if self.vector_dtype is not None:
            self.vector_dtype = _dtype_name(self.vector_dtype)
        if self.delimiter is not None and self.delimiter != NO_DELIMITER:
            self.delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(str(self.delimiter).encode()) != 1 or self.delimiter in '"\r\n':
                raise ValueError(
                    f"delimiter must be one ASCII character, 'tab', 'space' or 'none', not "
                    f"{self.delimiter!r}"
                )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.header is not None and not isinstance(self.header, bool):
            raise TypeError(f"header must be True, False or None, not {self.header!r}")
        if self.skip_rows is not None and not (
            isinstance(self.skip_rows, int) and self.skip_rows >= 0
        ):
            raise ValueError(f"skip_rows must be a count of lines, not {self.skip_rows!r}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
                self.encoding = codecs.lookup(self.encoding).name
            except LookupError:
                raise ValueError(
                    f"encoding {self.encoding!r} is unknown; use a name such as utf-8 or cp1252"
                ) from None
