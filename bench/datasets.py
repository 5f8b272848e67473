"""The data sets, built on first use and cached outside the checkout.

The fashion sets come from Fashion-MNIST (Xiao, Rasul and Vollgraf, Zalando Research) as Debian's
``dataset-fashion-mnist`` package installs it: principal components of the images and of shifted
copies, shuffled and scaled to unit length. The text sets are described in `bench.texts`.
"""

import gzip
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from bench import texts

FASHION_FOLDER = Path("/usr/share/datasets/fashion-mnist")
_N_IMAGES = 70_000
_N_TRAINING_IMAGES = 60_000
_BLOCK_ROWS = 32_768
_N_SHARDS = 20


def cache_folder() -> Path:
    """Return ``$DSUBMOD_BENCH_CACHE``, or ``dsubmod-bench`` in the user's cache folder."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("DSUBMOD_BENCH_CACHE") or user_cache / "dsubmod-bench")
    folder.mkdir(parents=True, exist_ok=True)
    return folder.resolve()


def cached(name: str, build: Callable[[Path], object]) -> str:
    """Return the path of a cache entry, which appears only once `build` has written all of it."""
    path = cache_folder() / name
    if not path.exists():
        if path.suffix != ".npy":  # the slow ones
            print(f"building {path}", file=sys.stderr, flush=True)
        with tempfile.TemporaryDirectory(prefix="partial-", dir=path.parent) as staging:
            build(Path(staging, name))
            Path(staging, name).rename(path)
    return str(path)


@dataclass(frozen=True)
class Dataset:
    """Unit-length float32 rows, stored in whichever formats the jobs ask for."""

    name: str
    key: str  # names the cached files, so it changes whenever the rows do
    n_items: int
    n_features: int
    make_rows: Callable[[int, int], np.ndarray]

    @property
    def stem(self) -> str:
        """The name of the whole set, also for a part of it."""
        return self.name.partition("[:")[0]

    def head(self, n_items: int) -> "Dataset":
        """Return the first rows, which for the shuffled built-in sets are a random sample."""
        if n_items >= self.n_items:
            return self
        name, key = f"{self.stem}[:{n_items}]", f"{self.key}-first-{n_items}"
        return replace(self, name=name, key=key, n_items=n_items, make_rows=self._rows)

    def npy(self) -> str:
        def build(path: Path) -> None:
            shape = (self.n_items, self.n_features)
            rows = np.lib.format.open_memmap(path, "w+", np.float32, shape)
            for start, stop in self._blocks():
                rows[start:stop] = self.make_rows(start, stop)
            rows.flush()

        return cached(f"{self.key}.npy", build)

    def zarr(self) -> str:
        def build(path: Path) -> None:
            import dask.array as da

            from dsubmod.sources.ingestion import write_ground_set

            rows = da.map_blocks(
                lambda block_info: self._rows(*block_info[None]["array-location"][0]),
                chunks=(tuple(stop - start for start, stop in self._blocks()), (self.n_features,)),
                meta=np.empty((0, 0), np.float32),
            )
            write_ground_set(str(path), rows)

        return cached(f"{self.key}.zarr", build)

    def parquet(self) -> str:
        """Return a folder of shards with a list column, as Hugging Face datasets write it."""

        def build(folder: Path) -> None:
            import pyarrow as pa
            import pyarrow.parquet as pq

            folder.mkdir()
            rows = np.load(self.npy(), mmap_mode="r")
            for number, shard in enumerate(np.array_split(rows, _N_SHARDS)):
                offsets = np.arange(len(shard) + 1, dtype=np.int32) * self.n_features
                vectors = pa.ListArray.from_arrays(offsets, np.array(shard).ravel())
                pq.write_table(pa.table({"embedding": vectors}), folder / f"{number:02}.parquet")

        return cached(f"{self.key}-parquet", build)

    def take(self, indices: np.ndarray) -> np.ndarray:
        """Read rows from the .npy file if there is one: the largest sets exist only in Zarr."""
        if self._has_npy():
            return np.load(self.npy(), mmap_mode="r")[indices]
        from dsubmod.sources import open_ground_set

        return open_ground_set(self.zarr()).take(indices)

    def _has_npy(self) -> bool:
        return (cache_folder() / f"{self.key}.npy").exists()

    def _rows(self, start: int, stop: int) -> np.ndarray:
        if self._has_npy():
            return np.array(np.load(self.npy(), mmap_mode="r")[start:stop])
        return self.make_rows(start, stop)

    def _blocks(self) -> list[tuple[int, int]]:
        return list(pairwise([*range(0, self.n_items, _BLOCK_ROWS), self.n_items]))


def open_dataset(name: str) -> Dataset:
    """Return the built-in set of this name, or the rows of a .npy file."""
    if name in _SETS:
        return _SETS[name]
    path = Path(name)
    if path.suffix != ".npy" or not path.is_file():
        raise ValueError(f"{name} is neither a .npy file nor one of {', '.join(_SETS)}")
    rows = np.load(path, mmap_mode="r")
    if rows.ndim != 2 or rows.size == 0:
        raise ValueError(f"{name} must hold one row per item, not shape {rows.shape}")
    stamp = f"{path.resolve()} {path.stat().st_size} {path.stat().st_mtime_ns}"
    key = f"{path.stem}-{hashlib.sha256(stamp.encode()).hexdigest()[:8]}"
    return Dataset(path.stem, key, len(rows), rows.shape[1], lambda a, b: _unit_rows(rows[a:b]))


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    rows = np.asarray(rows, np.float32)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.divide(rows, lengths, out=np.zeros_like(rows), where=lengths > 0)


@cache
def _images() -> np.ndarray:
    if not FASHION_FOLDER.is_dir():
        raise ValueError(
            "the fashion sets need Debian's dataset-fashion-mnist package; "
            "install it, or name .npy files with --small, --large, --wide and --huge"
        )
    header_bytes = 16
    files = [FASHION_FOLDER / f"{split}-images-idx3-ubyte.gz" for split in ("train", "t10k")]
    pixels = b"".join(gzip.decompress(file.read_bytes())[header_bytes:] for file in files)
    return np.frombuffer(pixels, np.uint8).reshape(_N_IMAGES, 28, 28)


def _brightness(images: np.ndarray) -> np.ndarray:
    return images.reshape(len(images), 28 * 28) / np.float32(255)


@cache
def _principal_axes() -> tuple[np.ndarray, np.ndarray]:
    """Return the training images' mean and their axes as columns, strongest first."""
    training = _brightness(_images()[:_N_TRAINING_IMAGES])
    mean = training.mean(axis=0)
    _, axes = np.linalg.eigh(np.cov(training - mean, rowvar=False))
    return mean, np.fliplr(axes).astype(np.float32)


@cache
def _shuffled(n_rows: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n_rows)


def _fashion(
    name: str, n_items: int, n_features: int, shifts: list[tuple[int, int]], noise: float = 0
) -> Dataset:
    def make_rows(start: int, stop: int) -> np.ndarray:
        shift_of, image_of = np.divmod(_shuffled(len(shifts) * _N_IMAGES)[start:stop], _N_IMAGES)
        images = _images()[image_of]
        for number, shift in enumerate(shifts):
            moved = shift_of == number
            images[moved] = np.roll(images[moved], shift, axis=(1, 2))
        mean, axes = _principal_axes()
        rows = _unit_rows((_brightness(images) - mean) @ axes[:, :n_features])
        if noise:
            jitter = np.random.default_rng(start).standard_normal(rows.shape, np.float32)
            rows = _unit_rows(rows + noise * jitter)
        return rows

    return Dataset(name, name, n_items, n_features, make_rows)


def _text(
    name: str, n_items: int, n_features: int, embed: Callable[[int, int], np.ndarray]
) -> Dataset:
    return Dataset(name, name, n_items, n_features, lambda a, b: _unit_rows(embed(a, b)))


_15_SHIFTS = [(down, right) for right in (-2, -1, 0, 1, 2) for down in (-2, 0, 2)]
_49_SHIFTS = [(down, right) for right in range(-3, 4) for down in range(-3, 4)]

_SETS = {
    dataset.name: dataset
    for dataset in (
        _fashion("fashion-40k", 40_000, 128, [(0, 0)]),
        _fashion("fashion-1m", 1_000_000, 128, _15_SHIFTS),
        _fashion("fashion-1m-768", 1_000_000, 768, _15_SHIFTS),
        # Each shift three times over, with noise of about a fifth of a row's length.
        _fashion("fashion-10m", 10_000_000, 128, 3 * _49_SHIFTS, noise=0.02),
        _text("text-1m", texts.N_SENTENCES, 256, texts.wordllama_rows),
        _text("text-1m-768", texts.N_SENTENCES, 768, texts.distilbert_rows),
        _text("text-200k", texts.N_TRANSFORMED, 384, texts.minilm_rows),
    )
}
