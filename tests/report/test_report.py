"""The report's numbers against plain NumPy, and its page in a real browser."""

import base64
import html
import os
import re
import shutil
import subprocess
import tracemalloc
from html.parser import HTMLParser
from xml.etree import ElementTree

import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.report import Report, write_report
from dsubmod.report.baseline import Baseline
from dsubmod.sources.ingestion import write_ground_set

N = 300
RNG = np.random.default_rng(0)
TOPIC = RNG.choice(4, N, p=[0.6, 0.25, 0.1, 0.05])
X = (4 * RNG.normal(size=(4, 20))[TOPIC] + RNG.normal(size=(N, 20))).astype(np.float32)
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


class Page(HTMLParser):
    """The elements and the text of a page."""

    def __init__(self, source):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def attribute(self, wanted_tag, name):
        return [attrs[name] for tag, attrs in self.elements if tag == wanted_tag]


def sections(path):
    return Page(path.read_text("utf-8")).attribute("section", "id")


def test_the_value_curve_is_the_function_on_each_prefix():
    picks = ds.select(X, 40, initial=[0, 1])
    selected, random = Report(picks, initial=[0, 1]).plot_value().axes[0].lines
    kernel = 1 - cdist(X, X, "cosine") / 2
    sizes = selected.get_xdata()
    expected = [kernel[:, [0, 1, *picks.indices[:size]]].max(axis=1).sum() for size in sizes]
    assert sizes[-1] == 40
    assert selected.get_ydata() == pytest.approx(expected, rel=1e-5)
    assert (random.get_ydata() < selected.get_ydata()).all()


def test_a_report_that_lacks_the_selections_rules_warns():
    picks = ds.select(ds.GraphCut(X), 5, initial=[0])
    with pytest.warns(UserWarning, match="made with GraphCut and initial"):
        Report(picks, X)


def test_the_random_subset_follows_the_selections_rules():
    costs, picks = np.linspace(1, 5, N), np.arange(250, 270)
    initial, exclude = np.arange(5), np.arange(5, 150)
    _, same_size = Baseline(picks, N, initial=initial, exclude=exclude).subsets(20)
    assert len(set(same_size)) == 25
    assert set(same_size[same_size < 150]) == set(initial)
    _, same_cost = Baseline(picks, N, costs=costs).subsets(20)
    assert 0 <= costs[picks].sum() - costs[same_cost].sum() < costs.max()


def test_costs_by_name_are_checked_where_they_are_read():
    frame = pd.DataFrame({"embedding": list(X), "cost": np.where(np.arange(N) == 7, -1, 1)})
    with pytest.raises(ValueError, match="row 7 holds -1"):
        Report(ds.Selection([3, 7], [1, 1], 2), frame, costs="cost")


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_worst_covered_items_and_map_match_numpy(metric, convert):
    picks = ds.select(convert(X), 12, metric=metric)
    report = Report(picks, labels=TOPIC)
    distances = cdist(X, X[picks.indices], metric)
    worst = np.argsort(-distances.min(axis=1))[:5]
    assert report.worst_covered(5) == [
        {
            "index": item,
            "id": item,
            "label": TOPIC[item],
            "distance": pytest.approx(distances[item].min(), rel=1e-4),
            "nearest_id": picks.indices[distances[item].argmin()],
        }
        for item in worst
    ]

    rows = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
    rows = rows - rows.mean(axis=0)
    expected = rows[picks.indices] @ np.linalg.svd(rows)[2][:2].T
    drawn = report.plot_map().axes[0].collections[-1].get_offsets().data
    assert np.abs(drawn) == pytest.approx(np.abs(expected), abs=1e-3)


def test_label_shares_sum_the_labels_that_do_not_fit():
    labels = np.array([f"label {i}" for i in np.minimum(np.arange(N), 40)], object)
    picks = ds.select(X, 10)
    ax = Figure().subplots()
    assert Report(picks, labels=labels).plot_labels(ax) is ax.figure
    names = [text.get_text() for text in ax.get_yticklabels()]
    before, after = ([bar.get_width() for bar in bars] for bars in ax.containers)
    assert (names[0], names[-1]) == ("label 40", "(26 more)")
    assert before[0] == pytest.approx(100 * 260 / N)
    assert after[0] == pytest.approx(100 * np.mean(picks.indices >= 40))
    assert (sum(before), sum(after)) == pytest.approx((100, 100))


def test_a_figure_shows_itself_in_a_notebook():
    assert Report(ds.select(X, 3)).plot_timings()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("function", "budget", "has_map"),
    [
        (lambda: ds.FacilityLocation(X), 0, False),
        (lambda: ds.FacilityLocation(kernel=np.eye(9)), 3, False),
        (lambda: ds.FacilityLocation(np.ones((1, 1))), 1, True),
        (lambda: ds.FacilityLocation(np.zeros((6, 3)), metric="euclidean"), 6, True),
        (lambda: ds.DisparityMin(X) + ds.Modular(TOPIC), 5, True),
    ],
    ids=["empty", "kernel-only", "one-item", "all-zeros", "mixture"],
)
def test_odd_selections_get_a_page(tmp_path, function, budget, has_map):
    write_report(ds.select(function(), budget), tmp_path / "r.html")
    assert {"value", "settings"} <= set(sections(tmp_path / "r.html"))
    assert ("map" in sections(tmp_path / "r.html")) == has_map
    assert not re.search(r">[^<]*\bnan\b", (tmp_path / "r.html").read_text("utf-8"))


def test_a_million_items_are_sampled_not_loaded(tmp_path):
    vectors = np.random.default_rng(0).standard_normal((1_000_000, 64), np.float32)
    picks = ds.Selection(np.arange(200), np.ones(200), 200.0, exact=False)
    tracemalloc.start()
    try:
        report = Report(picks, vectors)
        report.plot_value(), report.plot_coverage(), report.plot_map()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < vectors.nbytes / 2
    report.save(tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 2e6
    assert "20,000 sampled items" in (tmp_path / "r.html").read_text("utf-8")


def test_a_report_goes_to_a_url_and_replaces_nothing_unasked():
    report, url = Report(ds.select(np.eye(3), 0)), "memory://reports/r.html"
    report.save(url)
    with pytest.raises(ValueError, match="exists"):
        report.save(url)
    report.save(url, overwrite=True)
    assert b"0 of 3 items" in fsspec.filesystem("memory").cat(url)


def test_the_report_command_needs_the_picks_own_data(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ids = np.array([f"doc-{i}" for i in range(N)])
    write_ground_set("data.zarr", X, ids=ids, columns={"topic": TOPIC})
    write_ground_set("shuffled.zarr", X[::-1], ids=ids[::-1])
    np.save("short.npy", X[:3])
    picks = ds.select("data.zarr", 10)
    picks.save("picks.csv")
    command = ["report", "--picks", "picks.csv", "--output", "r.html"]
    for data, complaint in [("shuffled.zarr", "came from"), ("short.npy", "out of range")]:
        assert main([*command, data]) == 2
        assert complaint in capsys.readouterr().err
    assert main([*command, "data.zarr", "--labels", "topic"]) == 0
    assert f"<dd>{picks.value:.2f}" in (tmp_path / "r.html").read_text("utf-8")
    assert "labels" in sections(tmp_path / "r.html")


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium: apt-get install chromium")
def test_html_in_ids_labels_and_the_shown_column_stays_text_in_a_browser(tmp_path):
    names = [
        "<script>document.title='run'</script>",
        "<b>bold</b> & co",
        "$\\x$ 猫",
        "_a\x07</svg>",
    ]
    ids = [f'"><img src=x onerror="document.title=\'run\'">{i}' for i in range(N)]
    store, page = tmp_path / "data.zarr", tmp_path / "r.html"
    markup = "</bdi></td><script>document.title='run'</script><iframe src=x>&amp;\u202e"
    texts = [f"{markup}{i}" + "<b>" * 200 * (i % 2) for i in range(N)]
    write_ground_set(store, X, ids=ids, columns={"label": np.array(names)[TOPIC], "text": texts})
    flags = ["--budget", "12", "--labels", "label", "--output", str(tmp_path / "picks.csv")]
    flags += ["--show", "text"]
    assert main(["select", str(store), *flags, "--report", str(page)]) == 0

    browser = [CHROMIUM, "--headless", "--disable-gpu", f"--user-data-dir={tmp_path}/profile"]
    browser += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    browser += ["--no-sandbox"] * (os.geteuid() == 0)  # Chromium has no sandbox for root.
    source = subprocess.run(
        [*browser, "--dump-dom", page.as_uri()], capture_output=True, check=True, timeout=300
    ).stdout.decode()
    dom = Page(source)
    assert html.unescape(re.search("<title>(.*)</title>", source)[1]).startswith("12 of 300")
    assert not {tag for tag, _ in dom.elements} & {"script", "b", "link", "iframe"}
    assert {name.replace("\x07", "\\x07") for name in names} <= set(dom.texts)
    assert not any("onerror" in attributes for _, attributes in dom.elements)
    picked = ds.load_selection(tmp_path / "picks.csv").indices
    assert {texts[i].replace("\u202e", "\\u202e") for i in picked} <= set(dom.texts)
    assert "\u202e" not in source
    assert len(set(ids) & set(dom.texts)) > 10
    expected = ["picks", "value", "coverage", "map", "worst", "labels", "timings", "settings"]
    assert dom.attribute("section", "id") == expected

    drawn_texts = set()
    for url in dom.attribute("img", "src"):
        svg = ElementTree.fromstring(
            base64.b64decode(url.removeprefix("data:image/svg+xml;base64,"))
        )
        drawn_texts |= {element.text for element in svg.findall(".//{*}text")}
    assert {"<b>bold</b> & co", "$\\x$ 猫", "_a </svg>"} <= drawn_texts
    assert any(text.startswith("</bdi></td><script>") for text in drawn_texts)
