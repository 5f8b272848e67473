"""Queries in plain text, embedded by the model that made the store."""

from __future__ import annotations

import glob
import os
from typing import Any

from dsubmod.runtime import Runner, locations, storage
from dsubmod.sources.in_place import existing_url
from dsubmod.stores.ground import GroundSet

_OTHER_DATA = (".zarr", ".json", ".txt", ".pkl", ".pt")


def is_plain_text(spec: str, base: str | None = None) -> bool:
    """Whether `spec` is neither a file nor, by its form, a file's mistyped name."""
    from dsubmod.sources.readers import formats

    path = os.path.join(base or "", os.path.expanduser(spec))
    if glob.glob(path) or os.path.exists(path) or locations.is_remote(spec.partition(" ")[0]):
        return False
    if formats.by_name(spec) or spec.rstrip("/").lower().endswith(_OTHER_DATA):
        return False
    is_one_word = len(spec.split()) == 1
    return not (is_one_word and any(mark in spec for mark in "/*"))


def embed_query(spec: Any, ground: GroundSet | None, name: str) -> Any:
    """The vectors of `spec` if it is text; else `spec` itself.

    Text is ``{"text": one or a list}``, ``"text:..."``, or, for a store that was made from text,
    any string that names no file. So is a .txt file of such a store: a query on each line.
    """
    is_embedded = ground is not None and ground.embedding is not None
    if isinstance(spec, dict) and list(spec) == ["text"]:
        texts = [spec["text"]] if isinstance(spec["text"], str) else spec["text"]
    elif isinstance(spec, str) and spec.startswith("text:"):
        texts = [spec.removeprefix("text:")]
    elif not isinstance(spec, str | os.PathLike):
        return spec
    elif is_embedded and os.fspath(spec).lower().endswith(".txt"):
        texts = _lines(existing_url(spec, name), name)
    elif isinstance(spec, str) and (is_embedded or " " in spec) and is_plain_text(spec):
        texts = [spec]
    else:
        return spec
    if not is_embedded:
        raise ValueError(
            f"{name} names no file, and text needs data that knows its model; give a file of "
            "vectors, or make the data with `dsubmod ingest --embed`"
        )
    if not texts or not all(map(str.strip, texts)):
        raise ValueError(f"{name} is empty; give some text, or a file of vectors")
    from dsubmod.sources.embedding.embedder import Embedder  # most selections have no use for it

    with Runner(False, False) as runner, Embedder(None, ground, runner) as embedder:
        return embedder.embed(texts)


def _lines(url: str, name: str) -> list[str]:
    try:
        return [line for line in storage.read_bytes(url).decode("utf-8-sig").splitlines() if line]
    except UnicodeError:
        raise ValueError(f"{name}: {url} is not UTF-8 text; save it as that") from None
