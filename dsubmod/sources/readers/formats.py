"""The format of a file, by its name or else by its first bytes."""

from __future__ import annotations

import os
import re

from dsubmod.runtime import locations
from dsubmod.sources.readers.text import open_decompressed

PARQUET, ARROW, NPY, NPZ, JSON, CSV = "Parquet", "Arrow", "npy", "npz", "JSON Lines", "CSV"
KNOWN = "Parquet, Arrow, CSV, TSV, JSON Lines, .npy or .npz"
_COMPRESSED = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip)$", re.IGNORECASE)
_BY_EXTENSION = {
    ".parquet": PARQUET, ".pq": PARQUET,
    ".arrow": ARROW, ".arrows": ARROW, ".feather": ARROW, ".ipc": ARROW,
    ".npy": NPY, ".npz": NPZ,
    ".jsonl": JSON, ".ndjson": JSON,
    ".csv": CSV, ".tsv": CSV, ".tab": CSV,
}  # fmt: skip
_BY_MAGIC = {b"PAR1": PARQUET, b"ARROW1": ARROW, b"\xff" * 4: ARROW, b"\x93NUMPY": NPY}
_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")


def is_compressed(url: str) -> bool:
    return _COMPRESSED.search(locations.path_of(url)) is not None


def split_name(url: str) -> tuple[str, str]:
    """The path without its extension, and that in lower case. Compression counts as neither."""
    stem, extension = os.path.splitext(_COMPRESSED.sub("", locations.path_of(url)))
    return stem, extension.lower()


def by_name(url: str) -> str | None:
    return _BY_EXTENSION.get(split_name(url)[1])


def by_content(url: str) -> str | None:
    """None for a file that is empty, or binary in some other format."""
    with open_decompressed(url) as file:
        start = file.read(256)
    for magic, name in _BY_MAGIC.items():
        if start.startswith(magic):
            return name
    if re.match(rb"\[[A-Za-z_]\w*\] ", start):  # word vectors that begin with [PAD]
        return CSV
    if start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] in (b"{", b"["):
        return JSON
    return CSV if start.strip() and b"\0" not in start else None


def file_format(url: str) -> str:
    if locations.extension(url) in _PICKLES:
        raise ValueError(f"{url} is a pickle, which is never loaded; save it as {KNOWN}")
    # The reader of text knows UTF-16, and explains what is no text at all.
    return by_name(url) or by_content(url) or CSV
