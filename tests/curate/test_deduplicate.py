"""Deduplication against the rule applied to all pairs in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import dsubmod as ds
from dsubmod.curate import matching, pairs, rounds
from dsubmod.shuffle import blocks, regroup


def unit(rows):
    rows = np.asarray(rows, np.float64)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def kept_by_brute_force(rows, threshold, order=None, labels=None):
    rows, alive = unit(rows), np.ones(len(rows), bool)
    kept = []
    for row in range(len(rows)) if order is None else order:
        if alive[row]:
            kept.append(row)
            same = True if labels is None else labels == labels[row]
            alive &= ~((rows @ rows[row] >= threshold) & same)
    return np.sort(kept)


def assert_justified(twins, rows, threshold, against=None):
    dropped, keepers = twins.indices, twins.duplicate_of[twins.indices]
    cosines = np.vecdot(unit(rows)[dropped], unit(rows if against is None else against)[keepers])
    assert (twins.similarity[dropped] >= np.float64(threshold)).all()
    np.testing.assert_allclose(twins.similarity[dropped], cosines, atol=2e-6)
    assert np.isnan(twins.similarity[twins.kept]).all()
    assert (twins.duplicate_of[twins.kept] == -1).all()
    assert against is not None or np.isin(keepers, twins.kept).all()


def with_twins(n, width=24, noise=0.3, seed=0):
    """A fifth of the rows are others moved by up to `noise`, and some of those are copies."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n, width))
    spread = np.maximum(rng.uniform(-0.1, 1, (n // 5, 1)), 0) * noise
    rows[: n // 5] = rows[rng.integers(n // 5, n, n // 5)]
    rows[: n // 5] += spread * rng.normal(size=(n // 5, width))
    return rng.permutation(rows).astype(np.float32)


def cliques(seed=0):
    rng = np.random.default_rng(seed)
    centres = np.repeat(rng.normal(size=(4, 24)), [600, 200, 40, 30], axis=0)
    spread = np.repeat([0.2, 0.01, 0.1, 0.25], [600, 200, 40, 30])[:, None]
    return np.vstack([with_twins(500), centres + spread * rng.normal(size=centres.shape)])


def drift(seed=0):
    """Frames of a film, which now stands still and now moves fast."""
    rng = np.random.default_rng(seed)
    speeds = np.repeat(rng.choice([0.002, 0.02, 0.1], 15), 100)[:, None]
    frames = [unit(rng.normal(size=(1, 24)))[0]]
    for step in speeds * rng.normal(size=(len(speeds), 24)):
        frames.append(unit([frames[-1] + step])[0])
    return np.array(frames)


SHAPES = {
    "pairs": lambda: with_twins(1500),
    "cliques": cliques,
    "shuffled cliques": lambda: np.random.default_rng(1).permutation(cliques()),
    "drift": drift,
    "cone": lambda: with_twins(1500) + 3.2,
    "a plane": lambda: with_twins(1500, width=2),
}


@pytest.fixture
def small_tasks(monkeypatch):
    """So that a few thousand rows take many groups, runs and waves."""
    monkeypatch.setattr(regroup, "_GROUP_BYTES", 0)
    monkeypatch.setattr(regroup, "_FEWEST_GROUP_ROWS", 1024)
    monkeypatch.setattr(pairs, "_SHORTEST_RUN", 200)
    monkeypatch.setattr(matching, "CELL_ROWS", 24)


@pytest.fixture
def never_all_pairs(monkeypatch, small_tasks):
    monkeypatch.setattr(rounds, "_ROUNDS_AHEAD", 0.05)


@pytest.mark.filterwarnings("ignore:.*of the distinct items")
@pytest.mark.parametrize("shape", SHAPES)
def test_all_pairs_give_exactly_the_rule(shape, small_tasks):
    rows = SHAPES[shape]().astype(np.float32)
    twins = ds.deduplicate(rows, 0.95, recall=1)
    assert_justified(twins, rows, 0.95)
    np.testing.assert_array_equal(twins.kept, kept_by_brute_force(rows, 0.95))
    assert twins.recall == 1


@pytest.mark.parametrize(
    ("offset", "threshold"), [(0, 0.95), (0, 0.7), (3.2, 0.96)], ids=["near", "low", "cone"]
)
def test_rounds_find_the_promised_share(offset, threshold, never_all_pairs):
    rows = (np.vstack([with_twins(5000), cliques()]) + offset).astype(np.float32)
    twins = ds.deduplicate(rows, threshold)
    assert_justified(twins, rows, threshold)
    assert (twins.duplicate_of < np.arange(len(rows))).all()
    n_left = len(twins.kept) - len(kept_by_brute_force(rows[twins.kept], threshold))
    assert n_left <= 0.01 * len(twins.indices)
    assert twins.recall >= 0.99


def test_a_low_recall_is_reported_as_it_is(never_all_pairs, monkeypatch):
    monkeypatch.setattr(rounds.Rounds, "_effort", lambda _: (1, 1))
    monkeypatch.setattr(rounds, "_still_to_find", lambda _: 0)
    monkeypatch.setattr(rounds, "_ROUNDS_AHEAD", 0)
    rows = with_twins(6000, noise=1)
    twins = ds.deduplicate(rows, 0.8, recall=0.3)
    found = len(twins.indices) / (len(rows) - len(kept_by_brute_force(rows, 0.8)))
    assert found < 0.85
    assert twins.recall == pytest.approx(found, abs=0.08)


def test_a_chain_does_not_collapse():
    angles = np.radians([0, 15, 30, 45, 60])
    twins = ds.deduplicate(np.stack([np.cos(angles), np.sin(angles)], axis=1), 0.95)
    assert twins.duplicate_of.tolist() == [-1, 0, -1, 2, -1]


def test_a_threshold_finer_than_int16_is_kept_to(small_tasks):
    rows = (1 + 0.004 * with_twins(900, noise=0.1)).astype(np.float32)
    twins = ds.deduplicate(rows, 1 - 2e-6)
    assert len(np.setxor1d(twins.kept, kept_by_brute_force(rows, 1 - 2e-6))) == 0 < len(twins.ids)


def test_copies_follow_their_first_and_are_not_searched(monkeypatch):
    n_searched, match = [], pairs.match

    def counting(queries, *rest):
        n_searched.append(len(queries.items))
        match(queries, *rest)

    monkeypatch.setattr(pairs, "match", counting)
    rows = np.array([[1, 0.1], [0, 1], [1, 0]], np.float32).repeat([1, 2, 100_000], axis=0)
    twins = ds.deduplicate(rows, 0.99)
    assert twins.kept.tolist() == [0, 1]
    assert (twins.duplicate_of[3:] == 0).all()
    assert max(n_searched) == 3
    assert twins.nearby[0.999] == 100_000


def test_a_threshold_of_one_drops_copies_at_any_length():
    rows = np.random.default_rng(0).normal(size=(50, 300)).astype(np.float32)
    twins = ds.deduplicate(np.vstack([rows, 3 * rows, rows + 0.01 * rows[::-1]]), 1)
    assert twins.indices.tolist() == list(range(50, 100))


def test_rows_of_zeros_stay():
    with pytest.warns(UserWarning, match="rows of zeros.*2 here, from row 1"):
        twins = ds.deduplicate([[1, 0], [0, 0], [0, 0], [2, 0]], 0.5)
    assert twins.duplicate_of.tolist() == [-1, -1, -1, 0]
    with pytest.warns(UserWarning, match="rows of zeros"):
        assert len(ds.deduplicate(np.zeros((3, 2)), against=np.zeros((1, 2))).kept) == 3


@pytest.mark.parametrize("n_labels", [3, 700])
def test_prefer_and_groups(n_labels, small_tasks):
    rng, rows = np.random.default_rng(0), cliques().astype(np.float32)
    scores, labels = rng.integers(20, size=len(rows)), rng.integers(n_labels, size=len(rows))
    twins = ds.deduplicate(rows, 0.95, prefer=scores, groups=labels.astype(str))
    assert_justified(twins, rows, 0.95)
    order = np.argsort(-scores, kind="stable")
    np.testing.assert_array_equal(twins.kept, kept_by_brute_force(rows, 0.95, order, labels))


def test_groups_hold_in_rounds(never_all_pairs):
    rows, labels = with_twins(6000), np.maximum(np.arange(6000) % 40, 30)
    twins = ds.deduplicate(rows, 0.9, groups=labels)
    assert (labels[twins.indices] == labels[twins.duplicate_of[twins.indices]]).all()
    n_true = len(rows) - len(kept_by_brute_force(rows, 0.9, labels=labels))
    assert len(twins.indices) >= 0.99 * n_true


@pytest.mark.parametrize("recall", [1, 0.99])
def test_leaks(recall, never_all_pairs):
    rows = with_twins(7000)
    train, test = rows[:4000], np.vstack([rows[4000:], rows[4000:4100]])
    twins = ds.deduplicate(train, 0.95, against=test, recall=recall)
    assert_justified(twins, train, 0.95, against=test)
    best = (unit(train).astype(np.float32) @ unit(test).astype(np.float32).T).max(axis=1)
    assert len(twins.indices) >= recall * (best >= 0.95).sum() > 300
    for threshold, count in twins.nearby.items():
        assert count == pytest.approx((best >= threshold).sum(), rel=0.15)


def test_leaks_within_labels_name_the_other_sets_ids():
    train = pd.DataFrame({"id": [*"abc"], "lang": ["en", "de", "fr"], "vector": [[1.0, 0.0]] * 3})
    test = pd.DataFrame({"id": [*"xy"], "lang": ["it", "de"], "vector": [[1.0, 0.1]] * 2})
    frame = ds.deduplicate(train, against=test, groups="lang").to_frame()
    assert frame.iloc[:, :4].to_numpy().tolist() == [[1, "b", 1, "y"]]


def test_nearby_thresholds_are_near_the_truth():
    rows = with_twins(3000, noise=0.6)
    nearby = ds.deduplicate(rows, 0.95).nearby
    assert list(nearby) == [0.9, 0.93, 0.95, 0.97, 0.98]
    for threshold, count in nearby.items():
        assert count == pytest.approx(3000 - len(kept_by_brute_force(rows, threshold)), rel=0.1)


@pytest.mark.parametrize("recall", [1, 0.99])
def test_sparse_rows(recall, never_all_pairs):
    rows = np.maximum(with_twins(2000, width=120) - 1, 0)
    twins = ds.deduplicate(scipy.sparse.csr_array(rows), 0.9, recall=recall)
    assert_justified(twins, rows, 0.9)
    assert len(twins.indices) >= recall * (len(rows) - len(kept_by_brute_force(rows, 0.9))) > 200


def test_sparse_rows_against_dense_ones():
    rows = np.eye(4, dtype=np.float32)
    for data, other in [(scipy.sparse.csr_array(rows), rows[2:]), (rows, scipy.sparse.eye(4, 4))]:
        assert ds.deduplicate(data, against=other).indices[-2:].tolist() == [2, 3]


def test_workers_and_chunks_change_nothing(client, never_all_pairs, monkeypatch, tmp_path):
    monkeypatch.setattr(matching, "CELL_ROWS", 96)  # as on the workers
    rows = np.vstack([with_twins(3000), cliques()]).astype(np.float32)
    alone = ds.deduplicate(rows, 0.9, client=False)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1)
    shared = ds.deduplicate(rows, 0.9, client=client, scratch=tmp_path)
    np.testing.assert_array_equal(shared.duplicate_of, alone.duplicate_of)
    np.testing.assert_array_equal(shared.similarity, alone.similarity)
    assert (shared.recall, shared.nearby) == (alone.recall, alone.nearby)
    assert not list(tmp_path.iterdir())


def test_a_threshold_that_takes_nearly_everything_is_questioned():
    with pytest.warns(UserWarning, match="of the distinct items are duplicates at 0.8"):
        ds.deduplicate(with_twins(1200) + 5, 0.8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 95}, "at most 1"),
        ({"threshold": 0}, "above 0"),
        ({"threshold": float("nan")}, "finite"),
        ({"recall": 2}, "at most 1"),
        ({"against": np.ones((2, 5))}, "against has 5 features"),
        ({"against": [[np.nan] * 6]}, "against: row 0"),
        ({"against": np.ones((2, 6)), "prefer": np.arange(100)}, "prefer has no meaning"),
        ({"against": np.ones((2, 6)), "groups": np.arange(100)}, "both sets have"),
        ({"prefer": [1, 2]}, "100 entries"),
        ({"groups": "lang"}, "no column 'lang'"),
    ],
)
def test_bad_arguments(rows, options, message):
    with pytest.raises(ValueError, match=message):
        ds.deduplicate(rows, **options)
