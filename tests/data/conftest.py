import numpy as np
import pytest

from dsubmod.stores import chunks


@pytest.fixture
def small_chunks(monkeypatch):
    """Chunks of 512 bytes, so that a few rows span several."""
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 512)


@pytest.fixture
def rows():
    return np.random.default_rng(0).normal(size=(100, 6)).astype(np.float32)


@pytest.fixture
def contents():
    """Every file under a folder with its bytes, to show that nothing changed."""
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
