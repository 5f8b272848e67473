"""A stream of texts into vectors, on threads or workers, in blocks that outlive a kill."""

from __future__ import annotations

import os
import re
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from dsubmod.runtime import DamagedFileError, Runner, locations, progress_bar, storage
from dsubmod.runtime.fingerprints import digest
from dsubmod.runtime.scratch import FolderScratch, crc32, folder_scratch
from dsubmod.sources.embedding.encoder import Encoder, max_tokens
from dsubmod.sources.embedding.files import DEFAULT_MODEL, ModelFiles, find_model
from dsubmod.sources.readers.pieces import Remarks, one_line, quoted
from dsubmod.stores.ground import GroundSet, dense_block, first_non_finite
from dsubmod.stores.store import GroundSetWriter, check_width

Model: TypeAlias = str | os.PathLike | Callable[[list[str]], Any]
Encode: TypeAlias = Callable[[Sequence[str]], tuple[np.ndarray, int]]

_BLOCK_TEXTS, _BLOCK_CHARACTERS = 256, 128 << 10  # a few seconds of a small model
_BLOCKS_PER_THREAD, _MIN_BLOCKS = 16, 128  # in flight at once
# Of a vector's length. Other processors and half precision stay within it, other models do not.
_TOLERANCE = 0.02
_BLOCK_FILE = re.compile(r"([0-9a-f]{32}|scratch)\.arrays(\.[0-9a-f]{12}\.partial)?")

# The models that this process has loaded, by job. A killed job cannot unload its own.
_loaded: dict[str, Encode] = {}
_MAX_LOADED = 2
_loading = threading.Lock()


@dataclass(frozen=True)
class _Recipe:
    """What a worker needs to load the model."""

    source: ModelFiles | Callable[[list[str]], Any]
    job: str = field(default_factory=lambda: uuid.uuid4().hex)

    def load(self) -> Encode:
        with _loading:
            if self.job not in _loaded:
                for job in list(_loaded)[: 1 - _MAX_LOADED]:
                    del _loaded[job]
                _loaded[self.job] = _load(self.source)
            return _loaded[self.job]


class Embedder:
    """One job's use of a model. Use it as a context manager, which unloads the model.

    `model` None stands for that of `store`, and without one for the default. A model that does not
    give the vectors in `store` is refused.
    """

    def __init__(self, model: Model | None, store: GroundSet | None, runner: Runner) -> None:
        self._runner, self._store = runner, store
        earlier = store.embedding if store is not None else None
        source = _find(model, earlier, runner.progress)
        self.record: dict[str, Any] = {"model": _name(source), "callable": True}
        if isinstance(source, ModelFiles):
            self.record = {"model": source.name, "revision": source.revision}
            self.record["max_tokens"] = max_tokens(source)
            if source.revision is None:
                runner.check_workers([source.name])
        self._recipe = _Recipe(source)
        self._shared = runner.share(self._recipe)

    def __enter__(self) -> Embedder:
        try:
            if self._store is not None:
                self._check_same_model(self._store)
            elif isinstance(self._recipe.source, ModelFiles):
                self.embed(["a"])  # so that it fails before the files are read
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        _unload(self._recipe.job)
        if self._runner.distributed and self._runner.client.status == "running":
            with suppress(OSError):
                self._runner.client.run(_unload, self._recipe.job, on_error="ignore")

    def embed(self, texts: Sequence[str]) -> np.ndarray:
        """The vectors of a few texts."""
        tasks = [(self._shared, block, None, "") for block in _blocks([texts])]
        return np.concatenate([rows for rows, *_ in self._runner.map("embed", _embed, tasks)])

    def fill(
        self,
        writer: GroundSetWriter,
        target: str,
        remarks: Remarks,
        column: str,
        texts: Iterable[Sequence[str]],
        n_texts: int,
    ) -> None:
        """Add the vectors of `texts` to the store that is written for `target`."""
        runner, source, name = self._runner, self._recipe.source, self.record["model"]
        saved = self._open_saved(target)
        blocks, n_cut, n_reused = _blocks(texts), 0, 0
        at_once = max(_BLOCKS_PER_THREAD * runner.n_threads, _MIN_BLOCKS)
        with progress_bar("texts", n_texts, runner.progress) as advance:
            while wave := list(islice(blocks, at_once)):
                tasks = [(self._shared, block, saved, digest(self.record, block)) for block in wave]
                for rows, cut, reused in runner.map("embed", _embed, tasks):
                    check_width(rows.shape[1], f"a vector of {name}")
                    if rows.shape[1] != (writer.n_features or rows.shape[1]):
                        raise ValueError(
                            f"the model {name} gave vectors of {writer.n_features:,} values and "
                            f"then of {rows.shape[1]:,}; all need the same number"
                        )
                    writer.add_vectors(rows)
                    n_cut, n_reused = n_cut + cut, n_reused + reused * len(rows)
                    advance(len(rows))
        earlier = writer.manifest.get("embedding") or {}
        # A function that does a named model's work does not take its place in the record.
        record = earlier if earlier and not isinstance(source, ModelFiles) else self.record
        writer.record_embedding(
            {"column": column, **record, "n_cut": earlier.get("n_cut", 0) + n_cut}
        )
        resumed = f", {n_reused:,} of them in an earlier run" if n_reused else ""
        remarks.add(f"embedded {n_texts:,} texts with {name}{resumed}")
        if limit := self.record.get("max_tokens"):
            remarks.add(f"{n_cut:,} of {n_texts:,} texts were cut to the model's {limit:,} tokens")
        if isinstance(source, ModelFiles) and source.modules() == [("Transformer", "")]:
            remarks.add(
                f"{source} does not say how to pool its tokens, so their mean was taken; a model "
                "with a modules.json does",
                doubtful=True,
            )

    def _open_saved(self, target: str) -> FolderScratch | None:
        """The folder for finished blocks; None if there can be none."""
        saved = _saved_blocks(target)
        try:
            if saved is None:
                raise ValueError(f"{target} has no folder around it")
            saved.create()
            saved.write("scratch", {})
            self._runner.check_workers([saved.path("scratch")])
        except (OSError, ValueError) as error:
            reason = str(error).partition("; ")[0]
            warnings.warn(f"embedding will not resume if it is stopped: {reason}", stacklevel=2)
            return None
        return saved

    def _check_same_model(self, store: GroundSet) -> None:
        """Names cannot tell: a folder may be moved or retrained, and any lambda is `<lambda>`."""
        earlier = store.embedding
        assert earlier is not None
        texts = store.column(earlier["column"], np.arange(min(store.n_items, 64)))
        rows = np.unique([0, len(texts) - 1, np.argmax(list(map(len, texts)))])
        limits = {
            record["max_tokens"] for record in (earlier, self.record) if "max_tokens" in record
        }
        if len(limits) > 1 or not _agree(self.embed(texts[rows].tolist()), store.take(rows)):
            name = self.record["model"]
            other = "which now gives" if name == earlier["model"] else f"and {name} gives"
            raise ValueError(
                f"{store.url} was embedded with {earlier['model']}, {other} other vectors; use "
                "the model that made the store, or build it again with --overwrite"
            )


def remove_saved_blocks(target: str, only_if_empty: bool = False) -> None:
    """Remove what embedding for `target` has saved, unless someone has put other files there."""
    saved = _saved_blocks(target)
    with suppress(OSError):
        if saved is not None and storage.is_folder(saved.url):
            names = set(storage.list_names(saved.url)) - {"scratch.arrays"}
            ours = (_BLOCK_FILE.fullmatch(n) or storage.PARTIAL_FILE.fullmatch(n) for n in names)
            if all(ours) and not (only_if_empty and names):
                saved.remove()


def _saved_blocks(target: str) -> FolderScratch | None:
    if not (name := locations.basename(target)):  # a bucket's root
        return None
    return folder_scratch(locations.join(locations.parent(target), f".{name}.embedding"), keep=True)


def _find(model: Any, earlier: dict[str, Any] | None, progress: bool | None) -> Any:
    if model is None and earlier is not None and earlier.get("callable"):
        raise ValueError(
            f"the store was embedded by a Python function, {earlier['model']}, which it cannot "
            "hold; call that function yourself, or pass it to ingest as model="
        )
    if earlier is not None and "revision" in earlier and model in (None, earlier["model"]):
        with suppress(ValueError):  # a mirror may have only the latest, which is then checked
            return find_model(earlier["model"], earlier["revision"], progress)
        return find_model(earlier["model"], earlier["revision"] and "main", progress)
    if model is None or (isinstance(model, str | os.PathLike) and os.fspath(model)):
        return find_model(model or DEFAULT_MODEL, None, progress)
    # A SentenceTransformer is callable too, but not with texts.
    function = model if isinstance(model, str | bytes) else getattr(model, "encode", model)
    if not callable(function):
        raise TypeError(
            "model must be a name on the Hugging Face hub, a folder, or a callable from a list of "
            f"strings to an array, not {quoted(model)}"
        )
    return function


def _name(function: Any) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', '')}.{named.__qualname__}"


def _blocks(stretches: Iterable[Sequence[str]]) -> Iterator[list[str]]:
    """Blocks that depend on the texts alone, so that a later run finds them again."""
    block: list[str] = []
    size = 0
    for stretch in stretches:
        for text in stretch:
            block.append(text)
            size += len(text)
            if len(block) == _BLOCK_TEXTS or size >= _BLOCK_CHARACTERS:
                yield block
                block, size = [], 0
    if block:
        yield block


def _embed(
    recipe: _Recipe, texts: list[str], saved: FolderScratch | None, key: str
) -> tuple[np.ndarray, int, bool]:
    """The task: a block's vectors, the number of texts cut, and whether it was saved earlier."""
    encode = recipe.load()
    if saved is not None:
        with suppress(DamagedFileError, KeyError):
            found = saved.read(key)
            rows, (n_cut, checksum) = found["rows"], found["facts"].tolist()
            middle = slice(len(texts) // 2, len(texts) // 2 + 1)
            # The key holds the model's name, behind which there may be another model by now.
            if checksum == crc32([rows.tobytes()]) and _agree(
                encode(texts[middle])[0], rows[middle]
            ):
                return rows, n_cut, True
    rows, n_cut = encode(texts)
    if (position := first_non_finite(rows)) is not None:
        text = texts[position // rows.shape[1]]
        raise ValueError(f"the model gave NaN or an infinite value for the text {quoted(text)}")
    if saved is not None:
        saved.write(key, {"rows": rows, "facts": np.array([n_cut, crc32([rows.tobytes()])])})
    return rows, n_cut, False


def _agree(new: np.ndarray, old: np.ndarray) -> bool:
    if new.shape != old.shape:
        return False
    return bool(
        np.all(np.linalg.norm(new - old, axis=1) <= _TOLERANCE * np.linalg.norm(old, axis=1))
    )


def _load(source: ModelFiles | Callable[[list[str]], Any]) -> Encode:
    if isinstance(source, ModelFiles):
        # A worker on another machine has a cache of its own.
        return Encoder(source if source.looks_whole() else find_model(source.name, source.revision))
    busy = threading.Lock()  # few models are thread-safe, and most use all cores themselves

    def encode(texts: Sequence[str]) -> tuple[np.ndarray, int]:
        with busy:
            return _as_vectors(source(list(texts)), len(texts)), 0

    return encode


def _as_vectors(result: Any, n_texts: int) -> np.ndarray:
    wanted = f"model must return a row of numbers for each of the {n_texts:,} texts that it gets"
    try:
        result = result.detach().float().cpu() if hasattr(result, "detach") else result
        with np.errstate(over="ignore"):
            rows = dense_block(result).astype(np.float32, "C")  # a copy: it may reuse its buffer
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted} ({one_line(error)})") from None
    if rows.ndim != 2 or len(rows) != n_texts or not rows.size:
        raise ValueError(f"{wanted}, not a {type(result).__name__} of shape {rows.shape}")
    return rows


def _unload(job: str) -> None:
    _loaded.pop(job, None)
