"""The sieve that cuts a stored link down to some candidates."""

import numpy as np
import pytest

from dsubmod import core

rng = np.random.default_rng(0)
COUNTS = rng.integers(6, size=400)
ITEMS = rng.integers(-3, 700, size=COUNTS.sum()).astype(np.int32)  # some are out of every range
SIMILARITIES = rng.random(len(ITEMS), np.float32)
KNOWN = np.unique([0, 63, 64, 639, *rng.integers(640, size=200)])


def sifted(sieve, counts=COUNTS, similarities=SIMILARITIES, room=ITEMS.size):
    places, kept = np.empty(room, np.int32), np.empty(room, np.float32)
    rows, counts = sieve.sift(counts, ITEMS, similarities, places, kept)
    edges = iter(zip(places.tolist(), kept.tolist(), strict=True))
    return {row: [next(edges) for _ in range(n)] for row, n in zip(rows, counts, strict=True)}


@pytest.mark.parametrize("known", [KNOWN, KNOWN[:1], KNOWN[:0]])
@pytest.mark.parametrize("rows", ["all", "any", "first"])
def test_it_keeps_what_plain_python_keeps(known, rows):
    wanted, places, expected = known[::3].copy(), {item: at for at, item in enumerate(known)}, {}
    for row, edges in enumerate(np.split(np.arange(len(ITEMS)), COUNTS.cumsum()[:-1])):
        deciding = ITEMS[edges[:1] if rows == "first" else edges]
        if rows == "all" or set(deciding) & set(wanted):
            kept = [edge for edge in edges if ITEMS[edge] in places]
            expected[row] = [(places[ITEMS[edge]], SIMILARITIES[edge]) for edge in kept]
    sieve = core.Sieve(known, None if rows == "all" else wanted, by_first=rows == "first")
    assert sifted(sieve) == expected


@pytest.mark.parametrize("items", [[3, 2], [2, 2], [-1, 2]])
def test_items_must_ascend(items):
    with pytest.raises(ValueError, match="ascending"):
        core.Sieve(np.array(items))


@pytest.mark.parametrize(
    "fault",
    [{"counts": COUNTS + 1}, {"counts": -COUNTS}, {"room": 5}, {"similarities": SIMILARITIES[1:]}],
)
def test_arrays_that_do_not_fit_are_refused(fault):
    with pytest.raises(ValueError, match="edge"):
        sifted(core.Sieve(KNOWN), **fault)
