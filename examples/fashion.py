"""Fashion-MNIST, by Han Xiao, Kashif Rasul and Roland Vollgraf of Zalando Research (MIT licence).

The images and their labels are read from Debian's dataset-fashion-mnist package.
"""

import gzip
from pathlib import Path

import numpy as np

FASHION = Path("/usr/share/datasets/fashion-mnist")
CLASSES = np.array(
    ["T-shirt", "Trouser", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Boot"]
)


def load(n_train=60_000, n_components=128):
    """Return the training and the test set, each as (principal components, class numbers)."""
    if not FASHION.exists():
        raise SystemExit(f"{FASHION} is missing; run `apt-get install dataset-fashion-mnist`")
    train, train_labels = _read("train", n_train)
    test, test_labels = _read("t10k", None)
    mean = train.mean(axis=0)
    train -= mean
    axes = np.linalg.eigh(train.T @ train)[1][:, ::-1][:, :n_components]
    return (train @ axes, train_labels), ((test - mean) @ axes, test_labels)


def pictures(n_train=60_000):
    """Return the training images themselves, each 28 x 28 and from 0 for black to 1."""
    return _read("train", n_train)[0].reshape(-1, 28, 28)


def _read(part, n_images):
    def unpack(name, header_bytes):
        content = gzip.decompress((FASHION / f"{part}-{name}-ubyte.gz").read_bytes())
        return np.frombuffer(content, np.uint8, offset=header_bytes)

    pixels = unpack("images-idx3", 16).reshape(-1, 28 * 28)[:n_images]
    return pixels / np.float32(255), unpack("labels-idx1", 8)[:n_images]
