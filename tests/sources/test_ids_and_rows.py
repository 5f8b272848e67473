"""Ids are never taken for row numbers in silence, and what is explicit never warns."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.report import Report

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
PLAIN = pd.DataFrame(RNG.normal(size=(120, 5))).add_prefix("f")
FRAME = PLAIN.sample(frac=1, random_state=1)
F = ds.FacilityLocation(FRAME)
BEST = F.maximize(6)
IDS, ROWS = BEST.ids.tolist(), BEST.indices.tolist()
NEXT = ds.select(FRAME.to_numpy(), 6, exclude=ROWS).indices.tolist()
AMBIGUOUS = r"taken as row numbers.*Ids.*RowNumbers"

USES = {
    "exclude": lambda f, items: f.maximize(4, exclude=items).value,
    "initial": lambda f, items: ds.select(f, 4, initial=items).value,
    "evaluate": lambda f, items: f.evaluate(items),
    "gain": lambda f, items: f.marginal_gain(items, ds.RowNumbers(0)),
    "private": lambda f, items: ds.ConditionalGain(f, items).maximize(3).value,
    "query": lambda f, items: ds.MutualInformation(f, items).maximize(3).value,
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_every_way_to_name_items(use):
    expected = use(ds.FacilityLocation(FRAME.to_numpy()), ROWS)
    copied = pickle.loads(pickle.dumps(BEST))
    for items in (ds.Ids(IDS), ds.RowNumbers(ROWS), BEST, BEST.indices[::-1], copied.indices):
        assert use(F, items) == pytest.approx(expected)
    with pytest.warns(UserWarning, match=AMBIGUOUS) as caught:
        assert use(F, ROWS) == pytest.approx(expected)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_gain_of_one_id():
    assert F.marginal_gain(BEST.indices[:2], ds.Ids(IDS[2])) == pytest.approx(BEST.gains[2])
    with pytest.raises(ValueError, match="one item"):
        F.marginal_gain([], ds.Ids(IDS))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(120),
        pd.RangeIndex(1000, 1120),
        pd.Index([f"item {n}" for n in range(120)]),
        pd.Index(np.arange(120, dtype=np.uint64) + 2**63),
        pd.date_range("2020-01-01", periods=120),
        pd.MultiIndex.from_product([["a", "b"], range(60)]),
    ],
    ids=lambda index: f"{type(index).__name__}-{index.dtype}",
)
def test_ids_of_any_kind_and_rows_that_cannot_be_ids(index):
    frame = FRAME.set_axis(index)
    for items in (ds.Ids(index[ROWS]), ROWS):
        assert ds.select(frame, 6, exclude=items).indices.tolist() == NEXT


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match=r"out of range.*Ids"):
        F.evaluate([500])
    with pytest.raises(ValueError, match="1 of 2 ids are not in"):
        F.evaluate(ds.Ids([5, 500]))
    with pytest.raises(ValueError, match="has no ids"):
        ds.select(PLAIN, 3, exclude=ds.Ids(["a"]))
    with pytest.raises(TypeError, match="mask"):
        ds.Ids(FRAME.f0 > 0)


@pytest.mark.parametrize("suffix", ["npy", "csv", "jsonl", "parquet"])
def test_our_own_files_do_not_warn(tmp_path, suffix):
    BEST.save(path := tmp_path / f"picks.{suffix}")
    for items in (path, ds.load_selection(path)):
        assert F.maximize(6, exclude=items).indices.tolist() == NEXT
    Report(path, FRAME, initial=ds.Ids(IDS[:1])).plot_value()
    if suffix == "npy":
        assert np.load(path, mmap_mode="r").tolist() == ROWS


def test_other_files_of_integers_could_mean_either(tmp_path):
    np.save(tmp_path / "held.npy", IDS)
    FRAME.loc[IDS].reset_index().to_csv(tmp_path / "held.csv")  # pandas names the column "index"
    for path in tmp_path.iterdir():
        assert F.maximize(6, exclude=ds.Ids(path)).indices.tolist() == NEXT
        with pytest.warns(UserWarning, match=AMBIGUOUS):
            F.maximize(6, exclude=path)
        with pytest.warns(UserWarning, match="picks: .*row numbers"):
            Report(path, FRAME)


def test_picks_made_before_the_frame_was_shuffled(tmp_path):
    earlier = ds.select(PLAIN, 6)
    earlier.save(tmp_path / "picks.csv")
    for items in (earlier, earlier.ids, tmp_path / "picks.csv"):
        with pytest.warns(UserWarning, match="ids and row numbers differ"):
            F.evaluate(items)


PER_ITEM = {
    "costs": lambda data, values: ds.select(data, 5, costs=values),
    "groups": lambda data, values: ds.select(data, 4, groups=values > 1.5),
    "mask": lambda data, values: ds.select(data, 4, exclude=values > 1.5),
    "weights": lambda data, values: ds.FacilityLocation(data, weights=values),
    "labels": lambda data, values: ds.Clustered(ds.FacilityLocation(data), values > 1.5),
    "scores": lambda data, values: ds.FacilityLocation(data) + 2 * ds.Modular(values),
}


@pytest.mark.parametrize("use", PER_ITEM.values(), ids=PER_ITEM)
def test_a_series_in_another_order(use):
    values = pd.Series(np.linspace(1, 2, 120))
    for data, other in ((FRAME, values), (PLAIN, values.loc[FRAME.index])):
        with pytest.warns(UserWarning, match="another order"):
            use(data, other)
        use(data, other.loc[data.index])
        use(data, other.to_numpy())
        use(data.to_numpy(), other)


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("items.csv", index_label="id")
    np.save("ids.npy", IDS)


def listed(numbers):
    return ",".join(map(str, numbers))


@pytest.mark.parametrize(
    "items", [f"ids:{listed(IDS)}", "ids:ids.npy", f"rows:{listed(ROWS)}", listed(ROWS)]
)
def test_flags(table, capsys, items):
    warnings.simplefilter("default")
    command = "select items.csv --id-column id --budget 6 -o out.csv --report out.html --exclude"
    assert main([*command.split(), items]) == 0
    assert pd.read_csv("out.csv")["index"].tolist() == NEXT
    messages = capsys.readouterr().err
    assert messages.count("row numbers") == 2 * (":" not in items)
    assert ("--exclude ids:" in messages) == (":" not in items)


def run(exclude, **more):
    first = {"budget": 6, "exclude": exclude, "output": "a.csv", "report": "a.html"}
    flow = {"input": "items.csv", "run_folder": "run", "ingest": {"id_column": "id"}}
    ds.run_workflow({**flow, "selection": {"a": first, **more}})
    return pd.read_csv("a.csv")["index"].tolist()


def test_workflow_keys(table):
    later = {"budget": 2, "initial": "a", "output": "b.csv"}
    assert run({"ids": IDS}, b=later) == NEXT
    assert run({"rows": IDS}) != NEXT
    assert run({"ids": "ids.npy"}) == run({"rows": ROWS}) == NEXT
    with pytest.warns(UserWarning, match=r"exclude = \{ ids = \.\.\. \}"):
        assert run(ROWS) == NEXT
    with pytest.raises(ValueError, match="exclude"):
        run({"id": IDS})
